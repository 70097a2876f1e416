#include "vmm/machine/prefault.h"

#include <sys/mman.h>

#include "restore/pager/unshare.h"
#include "vmm/machine/machine.h"

/*
 * The pages of a batch that a trace named, less those that would have to wait or would fail. To map
 * their neighbours too saves few faults, and delays a filled restore by a quarter.
 */
static uint64_t ready_pages(const struct ram *ram, const struct hot_batch *batch)
{
	struct page_set loaded =
		space_state_pages(pager_client_state(ram->memory.client), SET_LOADED);
	const struct share *share = ram->memory.share;

	if (share && extents_bypass_pager(&share->extents, batch->window))
		return batch->touched;
	return batch->touched & page_set_get(&loaded, batch->window) &
	       ~page_set_get(&ram->bad, batch->window);
}

static int map_pages(struct vcpu *vcpu, uint64_t window, uint64_t mask, struct error *err)
{
	for_each_run(run, mask) {
		struct kvm_pre_fault_memory range = {
			.gpa = ram_offset_to_gpa(window * WINDOW_BYTES +
						 mask_first(run) * PAGE_BYTES),
			.size = mask_count(run) * PAGE_BYTES,
		};

		/* A signal cuts it short, and leaves the rest in the range. */
		while (range.size) {
			if (kvm_call(vcpu->fd, KVM_PRE_FAULT_MEMORY, &range, err))
				return -1;
		}
	}
	return 0;
}

/* Maps what is ready of a batch of the hot set, and has not been mapped before. */
static int map_batch(struct vcpu *vcpu, size_t number, struct error *err)
{
	struct ram *ram = vcpu->machine->ram;
	const struct hot_batch *batch = &ram->hot.batches[number];
	uint64_t mask = ready_pages(ram, batch) & ~ram->prefaulted[number];

	ram->prefaulted[number] |= mask;
	return map_pages(vcpu, batch->window, mask, err);
}

static bool kvm_can_prefault(const struct vcpu *vcpu)
{
	return kvm_capability(vcpu->machine->vm_fd, KVM_CAP_PRE_FAULT_MEMORY);
}

/* A write has broken up most of these blocks, and to map what the cache has costs no memory. */
static void populate_block(struct ram *ram, uint64_t window)
{
	const struct extent *extent = extents_find(&ram->memory.share->extents, window);
	uint64_t first = align_down(window * WINDOW_PAGES, HUGE_PAGE_PAGES);
	uint64_t end = MIN(first + HUGE_PAGE_PAGES, extent->end_page);

	first = MAX(first, extent->first_page);
	if (extent->kind == EXTENT_DIRECT)
		madvise(ram->memory.host + first * PAGE_BYTES, (end - first) * PAGE_BYTES,
			MADV_POPULATE_READ);
}

void prefault_host(struct ram *ram)
{
	pager_wait_for_hot_set(ram->memory.client);
	for (size_t i = 0; i < ram->hot.batch_count; i++) {
		const struct hot_batch *batch = &ram->hot.batches[i];

		if (ram->memory.share)
			populate_block(ram, batch->window);
		lazy_memory_populate(&ram->memory, batch->window, ready_pages(ram, batch),
				     MADV_POPULATE_READ);
	}
}

int prefault_for_writing(struct vcpu *vcpu, const struct hot_set *pages, struct error *err)
{
	struct ram *ram = vcpu->machine->ram;
	bool kvm_can = kvm_can_prefault(vcpu);
	struct error ignored;

	if (unshare_hot_set(&ram->memory, pages, UINT64_MAX, err))
		return -1;
	for (size_t i = 0; i < pages->batch_count; i++) {
		const struct hot_batch *batch = &pages->batches[i];
		uint64_t good = ~page_set_get(&ram->bad, batch->window);

		/* It has left out what goes through the pager. */
		if (!ram->memory.share ||
		    !extents_bypass_pager(&ram->memory.share->extents, batch->window))
			lazy_memory_populate(&ram->memory, batch->window, batch->written & good,
					     MADV_POPULATE_WRITE);
		if (kvm_can)
			map_pages(vcpu, batch->window, batch->touched & good, &ignored);
	}
	return 0;
}

int prefault_wait(struct vcpu *vcpu, struct error *err)
{
	struct ram *ram = vcpu->machine->ram;

	if (!kvm_can_prefault(vcpu))
		return fail(
			err, ENOTSUP,
			"KVM here cannot map pages ahead, which takes Linux 6.11; leave out --prefault");
	pager_wait_for_hot_set(ram->memory.client);
	for (size_t i = 0; i < ram->hot.batch_count; i++) {
		if (map_batch(vcpu, i, err))
			return -1;
	}
	return 0;
}

void prefault_request(struct ram *ram)
{
	if (!ram->cannot_prefault && !atomic_exchange(&ram->wants_prefault, true))
		kick_first(&ram->vcpus, 1);
}

/* A KVM that cannot do this fails the first call, and the guest takes its exits. */
void prefault_poll(struct vcpu *vcpu)
{
	struct machine *machine = vcpu->machine;
	struct ram *ram = machine->ram;
	uint64_t page_count = 0;
	struct error err;

	if (vcpu->index || !ram->wants_prefault || machine->holds)
		return;
	ram->wants_prefault = false;
	for (size_t i = 0; i < ram->hot.batch_count && page_count < MAX_UNASKED_PAGES; i++) {
		if (machine->holds) {
			ram->wants_prefault = true;
			return;
		}
		if (map_batch(vcpu, i, &err)) {
			ram->cannot_prefault = true;
			return;
		}
		page_count += mask_count(ram->hot.batches[i].touched);
	}
}
