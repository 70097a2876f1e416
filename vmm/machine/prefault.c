#include "vmm/machine/prefault.h"

#include <sys/mman.h>

#include "vmm/machine/machine.h"

/* The pages of a batch that a trace named, less those that would have to wait or would fail. */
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

		if (kvm_call(vcpu->fd, KVM_PRE_FAULT_MEMORY, &range, err))
			return -1;
	}
	return 0;
}

static int map_batch(struct vcpu *vcpu, const struct hot_batch *batch, struct error *err)
{
	return map_pages(vcpu, batch->window, ready_pages(vcpu->machine->ram, batch), err);
}

/* A page that cannot be mapped now is left for a fault. */
static void populate(struct ram *ram, uint64_t window, uint64_t mask, int how)
{
	for_each_run(run, mask)
		madvise(ram->memory.host + window * WINDOW_BYTES + mask_first(run) * PAGE_BYTES,
			mask_count(run) * PAGE_BYTES, how);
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
		populate(ram, batch->window, ready_pages(ram, batch), MADV_POPULATE_READ);
	}
}

void prefault_for_writing(struct vcpu *vcpu, const struct page_set *pages)
{
	struct ram *ram = vcpu->machine->ram;
	bool kvm_can = kvm_capability(vcpu->machine->vm_fd, KVM_CAP_PRE_FAULT_MEMORY);
	struct error ignored;

	for (uint64_t window = 0; window < pages->window_count; window++) {
		uint64_t mask = page_set_get(pages, window) & ~page_set_get(&ram->bad, window);

		populate(ram, window, mask, MADV_POPULATE_WRITE);
		if (kvm_can)
			map_pages(vcpu, window, mask, &ignored);
	}
}

int prefault_wait(struct vcpu *vcpu, struct error *err)
{
	struct ram *ram = vcpu->machine->ram;

	if (!kvm_capability(vcpu->machine->vm_fd, KVM_CAP_PRE_FAULT_MEMORY))
		return fail(
			err, ENOTSUP,
			"KVM here cannot map pages ahead, which takes Linux 6.11; leave out --prefault");
	pager_wait_for_hot_set(ram->memory.client);
	for (size_t i = 0; i < ram->hot.batch_count; i++) {
		if (map_batch(vcpu, &ram->hot.batches[i], err))
			return -1;
	}
	return 0;
}

/* A KVM that cannot do this fails the first call, and the guest takes its exits. */
void prefault_poll(struct vcpu *vcpu)
{
	struct machine *machine = vcpu->machine;
	const struct hot_set *hot = &machine->ram->hot;
	uint64_t page_count = 0;
	struct error ignored;

	if (vcpu->index || !machine->ram->wants_prefault || machine->holds)
		return;
	machine->ram->wants_prefault = false;
	for (size_t i = 0; i < hot->batch_count && page_count < MAX_UNASKED_PAGES; i++) {
		if (machine->holds || map_batch(vcpu, &hot->batches[i], &ignored))
			return;
		page_count += mask_count(hot->batches[i].touched);
	}
}
