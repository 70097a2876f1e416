#include "restore/tracking/write-protect.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

static int open_with_all(struct uffd *uffd, uint64_t features, struct error *err)
{
	if (uffd_open(uffd, features, err))
		return -1;
	if (!(features & ~uffd->features))
		return 0;
	uffd_close(uffd);
	return fail(
		err, ENOTSUP,
		"this kernel's userfaultfd cannot protect pages from writes; use a newer kernel");
}

static int start(struct lazy_memory *memory, uint64_t features, struct error *err)
{
	struct uffd uffd;

	if (open_with_all(&uffd, UFFD_FEATURE_PAGEFAULT_FLAG_WP | features, err))
		return -1;
	uffd_close(&memory->uffd);
	memory->uffd = (struct uffd){ .fd = -1 };
	if (uffd_register_for(&uffd, memory->host, memory->size_bytes, UFFDIO_REGISTER_MODE_WP,
			      err)) {
		uffd_close(&uffd);
		return -1;
	}
	memory->uffd = uffd;
	return 0;
}

static int see_all_writes(struct lazy_memory *memory, struct error *err)
{
	memory->sees_all_writes = true;
	if (!lazy_memory_register(memory, &memory->uffd, err))
		return 0;
	memory->sees_all_writes = false;
	return -1;
}

int write_protect_start_asynchronous(struct lazy_memory *memory, struct error *err)
{
	if (!memory->share)
		return start(memory, UFFD_FEATURE_WP_ASYNC, err);
	return see_all_writes(memory, err);
}

struct handover {
	struct lazy_memory *memory;
	struct uffd next;
};

/*
 * For a moment the memory has no userfaultfd, and a fault would bring in zeros. KVM's workers may
 * be taking some even now, so there is no access to it meanwhile. They fail, and the guest faults
 * again.
 */
static int hand_over(void *context, struct error *err)
{
	struct handover *handover = context;
	struct lazy_memory *memory = handover->memory;

	if (mprotect(memory->host, memory->size_bytes, PROT_NONE) ||
	    uffd_unregister(&memory->uffd, (uintptr_t)memory->host, memory->size_bytes) ||
	    dup3(handover->next.fd, memory->uffd.fd, O_CLOEXEC) < 0 ||
	    lazy_memory_register(memory, &handover->next, err) ||
	    mprotect(memory->host, memory->size_bytes, PROT_READ | PROT_WRITE)) {
		error_set_errno(err, "cannot hand guest memory over to another userfaultfd");
		err->code = EIO;
		return -1;
	}
	memory->uffd.features = handover->next.features;
	memory->uffd.protects = false;
	return 0;
}

int write_protect_make_synchronous(struct lazy_memory *memory, struct error *err)
{
	struct handover handover = { .memory = memory };
	int result;

	if (memory->share && !memory->sees_all_writes && see_all_writes(memory, err))
		return -1;
	if (memory->uffd.features & UFFD_FEATURE_PAGEFAULT_FLAG_WP &&
	    !write_protect_is_asynchronous(memory))
		return 0;
	if (!memory->client)
		return start(memory, 0, err);
	if (open_with_all(&handover.next,
			  (memory->uffd.features | UFFD_WRITE_FEATURES) & ~UFFD_FEATURE_WP_ASYNC,
			  err))
		return -1;
	result = memory->write_faults[0] ?
			 pager_swap_uffd(memory->client, hand_over, &handover, err) :
			 fail(err, ENOTSUP, "this memory is not being watched for writes");
	uffd_close(&handover.next);
	return result;
}
