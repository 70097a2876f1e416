#include "restore/uffd.h"

#include <fcntl.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#include "snapshot-format/base/window.h"

#define DEVICE "/dev/userfaultfd"

/* Never UFFD_USER_MODE_ONLY: anyone may have that kind, but with it KVM_RUN fails with EFAULT. */
#define OPEN_FLAGS (O_CLOEXEC | O_NONBLOCK)

/* All of a process's addresses. That is never one mapping, so filling it does nothing. */
#define EVERYWHERE_ADDR	 (64 * KIB)
#define EVERYWHERE_BYTES ((UINT64_C(1) << 47) - 4 * KIB - EVERYWHERE_ADDR)

static int open_by_device(void)
{
	int device = open(DEVICE, O_RDWR | O_CLOEXEC), fd;

	if (device < 0)
		return -1;
	fd = ioctl(device, USERFAULTFD_IOC_NEW, OPEN_FLAGS);
	close(device);
	return fd;
}

static int create(struct uffd *uffd, struct error *err)
{
	uffd->origin = DEVICE;
	uffd->fd = open_by_device();
	if (uffd->fd >= 0)
		return 0;
	uffd->origin = "the userfaultfd system call";
	uffd->fd = syscall(SYS_userfaultfd, OPEN_FLAGS);
	if (uffd->fd >= 0)
		return 0;
	if (errno == ENOSYS)
		return fail(
			err, ENOSYS,
			"userfaultfd is not available; use a kernel with CONFIG_USERFAULTFD, and in a container pass in " DEVICE);
	if (errno == EPERM)
		return fail(
			err, EPERM,
			"no permission to use userfaultfd; run 'sudo setfacl -m u:$USER:rw " DEVICE
			"' or 'sudo sysctl vm.unprivileged_userfaultfd=1'");
	return fail_errno(err, "cannot create a userfaultfd");
}

/* Returns all that the kernel offers in *offered. */
static int open_with(struct uffd *uffd, uint64_t features, uint64_t *offered, struct error *err)
{
	struct uffdio_api api = { .api = UFFD_API, .features = features };

	if (create(uffd, err))
		return -1;
	if (ioctl(uffd->fd, UFFDIO_API, &api)) {
		error_set_errno(err, "cannot negotiate the features of userfaultfd");
		uffd_close(uffd);
		return -1;
	}
	uffd->features = features;
	uffd->protects = features & UFFD_FEATURE_WP_ASYNC;
	*offered = api.features;
	return 0;
}

int uffd_open(struct uffd *uffd, uint64_t wanted_features, struct error *err)
{
	uint64_t offered;

	if (!open_with(uffd, wanted_features, &offered, err))
		return 0;
	if (err->code != EINVAL)
		return -1;
	/* An older kernel. Each descriptor negotiates once, so asking what it has uses one up. */
	if (open_with(uffd, 0, &offered, err))
		return -1;
	uffd_close(uffd);
	return open_with(uffd, wanted_features & offered, &offered, err);
}

/* Only a userfaultfd has the line "API: version:features:ioctls" in its description. */
static bool read_features(int fd, uint64_t *features)
{
	static const char label[] = "\nAPI:\taa:";
	char path[48], text[512] = "";
	const char *line;
	int info;

	snprintf(path, sizeof(path), "/proc/self/fdinfo/%d", fd);
	info = open(path, O_RDONLY | O_CLOEXEC);
	line = read(info, text, sizeof(text) - 1) > 0 ? strstr(text, label) : NULL;
	close_if_open(info);
	if (line)
		*features = strtoull(line + strlen(label), NULL, 16);
	return line;
}

int uffd_adopt(struct uffd *uffd, int fd, struct error *err)
{
	*uffd = (struct uffd){ .fd = fd };
	if (!read_features(fd, &uffd->features))
		return fail(err, EBADF,
			    "the descriptor is not a userfaultfd, or /proc is not mounted");
	if (uffd_fill(uffd, UFFD_FILL_ZERO, EVERYWHERE_ADDR, EVERYWHERE_BYTES, NULL) == -EINVAL)
		return fail(err, EINVAL, "the userfaultfd has not been set up with UFFDIO_API");
	/* Poisoning works whether or not the owner asked for it. */
	if (uffd_fill(uffd, UFFD_FILL_POISON, EVERYWHERE_ADDR, EVERYWHERE_BYTES, NULL) != -EINVAL)
		uffd->features |= UFFD_FEATURE_POISON;
	return fcntl(fd, F_SETFL, O_NONBLOCK) ? fail_errno(err, "cannot use the userfaultfd") : 0;
}

void uffd_close(struct uffd *uffd)
{
	close_if_open(uffd->fd);
	uffd->fd = -1;
}

int uffd_register_for(const struct uffd *uffd, void *memory, uint64_t size_bytes, uint64_t modes,
		      struct error *err)
{
	struct uffdio_register request = { .range = { (uintptr_t)memory, size_bytes },
					   .mode = modes };

	if (ioctl(uffd->fd, UFFDIO_REGISTER, &request))
		return fail_errno(err, "cannot register memory with userfaultfd");
	return 0;
}

int uffd_register(const struct uffd *uffd, void *memory, uint64_t size_bytes, struct error *err)
{
	uint64_t modes = UFFDIO_REGISTER_MODE_MISSING;

	if (uffd->features & UFFD_FEATURE_MINOR_SHMEM)
		modes |= UFFDIO_REGISTER_MODE_MINOR;
	if (uffd->features & UFFD_FEATURE_PAGEFAULT_FLAG_WP)
		modes |= UFFDIO_REGISTER_MODE_WP;
	return uffd_register_for(uffd, memory, size_bytes, modes, err);
}

/* NOLINTNEXTLINE(misc-no-recursion): halves the range each time */
int uffd_protect(const struct uffd *uffd, const void *memory, uint64_t size_bytes, bool protect,
		 struct error *err)
{
	struct uffdio_writeprotect request = { .range = { (uintptr_t)memory, size_bytes },
					       .mode = protect ? UFFDIO_WRITEPROTECT_MODE_WP : 0 };

	while (ioctl(uffd->fd, UFFDIO_WRITEPROTECT, &request)) {
		uint64_t half_bytes = align_down(size_bytes / 2, PAGE_BYTES);

		/* In Linux 6.1 one call cannot span two mappings, and a fence splits ours. */
		if (errno == ENOENT && half_bytes) {
			if (uffd_protect(uffd, memory, half_bytes, protect, err))
				return -1;
			return uffd_protect(uffd, (const uint8_t *)memory + half_bytes,
					    size_bytes - half_bytes, protect, err);
		}
		/* EAGAIN lasts until the pager has read an event. */
		if (errno != EAGAIN)
			return fail_errno(err, "cannot change the write protection of memory");
		sched_yield();
	}
	return 0;
}

int uffd_unregister(const struct uffd *uffd, uint64_t host_addr, uint64_t size_bytes)
{
	struct uffdio_range range = { host_addr, size_bytes };

	return ioctl(uffd->fd, UFFDIO_UNREGISTER, &range);
}

/* A call that stops part-way fails with EAGAIN, and leaves its progress in the result field. */
static int64_t fill_ioctl(const struct uffd *uffd, unsigned long command, void *request,
			  const __s64 *result)
{
	return !ioctl(uffd->fd, command, request) || *result > 0 ? *result : -errno;
}

static int64_t fill_once(const struct uffd *uffd, enum uffd_fill how, uint64_t host_addr,
			 uint64_t size_bytes, const void *data)
{
	struct uffdio_range range = { host_addr, size_bytes };
	struct uffdio_zeropage zero = { .range = range, .mode = UFFDIO_ZEROPAGE_MODE_DONTWAKE };
	struct uffdio_poison poison = { .range = range, .mode = UFFDIO_POISON_MODE_DONTWAKE };
	struct uffdio_continue map = { .range = range, .mode = UFFDIO_CONTINUE_MODE_DONTWAKE };
	struct uffdio_copy copy = {
		.dst = host_addr,
		.src = (uintptr_t)data,
		.len = size_bytes,
		.mode = UFFDIO_COPY_MODE_DONTWAKE | (uffd->protects ? UFFDIO_COPY_MODE_WP : 0),
	};

	switch (how) {
	case UFFD_FILL_COPY:
		return fill_ioctl(uffd, UFFDIO_COPY, &copy, &copy.copy);
	case UFFD_FILL_ZERO:
		return fill_ioctl(uffd, UFFDIO_ZEROPAGE, &zero, &zero.zeropage);
	case UFFD_FILL_CONTINUE:
		return fill_ioctl(uffd, UFFDIO_CONTINUE, &map, &map.mapped);
	default:
		return fill_ioctl(uffd, UFFDIO_POISON, &poison, &poison.updated);
	}
}

/*
 * An owner that tracks its writes may have left markers on absent pages. They still fault, and only
 * a copy goes in over them. To lift them costs that owner no more than pages that seem written.
 */
int64_t uffd_fill(const struct uffd *uffd, enum uffd_fill how, uint64_t host_addr,
		  uint64_t size_bytes, const void *data)
{
	struct uffdio_writeprotect lift = { { host_addr, size_bytes },
					    UFFDIO_WRITEPROTECT_MODE_DONTWAKE };
	int64_t result = fill_once(uffd, how, host_addr, size_bytes, data);

	if (result != -EEXIST || !(uffd->features & UFFD_FEATURE_WP_UNPOPULATED) ||
	    (how != UFFD_FILL_ZERO && how != UFFD_FILL_POISON))
		return result;
	if (ioctl(uffd->fd, UFFDIO_WRITEPROTECT, &lift) && errno == EAGAIN)
		return -EAGAIN;
	return fill_once(uffd, how, host_addr, size_bytes, data);
}

void uffd_wake(const struct uffd *uffd, uint64_t host_addr, uint64_t size_bytes)
{
	struct uffdio_range range = { host_addr, size_bytes };

	ioctl(uffd->fd, UFFDIO_WAKE, &range);
}

void uffd_wake_all(const struct uffd *uffd)
{
	uffd_wake(uffd, EVERYWHERE_ADDR, EVERYWHERE_BYTES);
}

/* The owner shares the descriptor's flags, and may have made it blocking. */
int uffd_read(const struct uffd *uffd, struct uffd_msg *messages, size_t count)
{
	struct iovec room = { messages, count * sizeof(*messages) };
	ssize_t size_bytes = preadv2(uffd->fd, &room, 1, -1, RWF_NOWAIT);

	if (size_bytes < 0 && errno == EOPNOTSUPP && !fcntl(uffd->fd, F_SETFL, O_NONBLOCK))
		size_bytes = readv(uffd->fd, &room, 1);
	if (size_bytes < 0)
		return errno == EAGAIN ? 0 : -errno;
	return size_bytes / sizeof(*messages);
}

enum uffd_owner uffd_probe(const struct uffd *uffd)
{
	switch (-uffd_fill(uffd, UFFD_FILL_ZERO, EVERYWHERE_ADDR, EVERYWHERE_BYTES, NULL)) {
	case EAGAIN:
		return UFFD_OWNER_CHANGING;
	case ESRCH:
	case ENOSPC: /* before Linux 4.14 */
		return UFFD_OWNER_GONE;
	default:
		return UFFD_OWNER_STEADY;
	}
}
