/* A kernel is loaded inside RAM, or refused. It is its own initramfs too. */
#include "tests/fuzz/fuzz.h"
#include "vmm/board/devices.h"
#include "vmm/machine/x86/boot.h"
#include "vmm/machine/x86/layout.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size_bytes)
{
	static const struct device_options devices;
	static struct ram ram = { .memory.size_bytes = MIN_RAM_BYTES };
	struct boot_config config = { .vcpu_count = 1, .devices = &devices };
	struct boot_entry entry;

	/* On the heap, AddressSanitizer knows where it ends. */
	ram.memory.host = ram.memory.host ?: aligned_alloc(PAGE_BYTES, MIN_RAM_BYTES);
	memset(ram.memory.host + GPA_BOOT_INFO, 0, PAGE_BYTES);
	config.kernel = config.initrd = file_with(data, size_bytes);
	if (!refused(boot_load(&ram, &config, &device_ops, &entry, &fuzz_err)))
		require(entry.gpa >= GPA_KERNEL && entry.gpa < MIN_RAM_BYTES);
	return 0;
}
