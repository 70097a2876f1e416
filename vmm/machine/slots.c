#include "vmm/machine/slots.h"

#include <stdlib.h>

#include "vmm/machine/kvm.h"
#include "vmm/machine/x86/layout.h"

int slots_set(int vm_fd, const struct lazy_memory *memory, bool logs, struct error *err)
{
	const uint64_t bounds[] = { 0, low_ram_bytes(memory->size_bytes), memory->size_bytes };

	for (uint32_t slot = 0; slot + 1 < ARRAY_SIZE(bounds); slot++) {
		struct kvm_userspace_memory_region region = {
			.slot = slot,
			.flags = logs ? KVM_MEM_LOG_DIRTY_PAGES : 0,
			.guest_phys_addr = ram_offset_to_gpa(bounds[slot]),
			.memory_size = bounds[slot + 1] - bounds[slot],
			.userspace_addr = (uintptr_t)memory->host + bounds[slot],
		};

		if (region.memory_size && kvm_call(vm_fd, KVM_SET_USER_MEMORY_REGION, &region, err))
			return -1;
	}
	return 0;
}

int slots_take_log(int vm_fd, const struct lazy_memory *memory, struct page_set *set,
		   struct error *err)
{
	uint64_t low_windows = low_ram_bytes(memory->size_bytes) / WINDOW_BYTES;
	uint64_t *masks = allocate(set->window_count * sizeof(*masks), err);
	struct kvm_dirty_log low = { .slot = 0, .dirty_bitmap = masks }, high = { .slot = 1 };
	int result;

	if (!masks)
		return -1;
	high.dirty_bitmap = masks + low_windows;
	result = kvm_call(vm_fd, KVM_GET_DIRTY_LOG, &low, err);
	if (!result && set->window_count > low_windows)
		result = kvm_call(vm_fd, KVM_GET_DIRTY_LOG, &high, err);
	for (uint64_t window = 0; window < set->window_count; window++)
		page_set_add(set, window, masks[window]);
	free(masks);
	return result;
}
