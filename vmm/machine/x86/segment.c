/* Copies the parts of a kernel to where they ask to be, whatever its format. */
#include <inttypes.h>

#include "vmm/machine/x86/boot.h"
#include "vmm/machine/x86/layout.h"

int boot_refuse_size(const char *name, uint64_t needed_bytes, struct error *err)
{
	if (needed_bytes > GPA_HOLE)
		return fail(err, EFBIG, "%s does not fit below 3 GiB; use a smaller one", name);
	return fail(err, EFBIG,
		    "%s does not fit in the guest's RAM; raise --memory well above %" PRIu64 "M",
		    name, howmany(needed_bytes, MIB));
}

int boot_load_segment(struct boot *boot, uint64_t file_offset, uint64_t file_bytes, uint64_t gpa,
		      uint64_t memory_bytes, struct error *err)
{
	if (!range_fits(file_offset, file_bytes, boot->kernel->size_bytes) ||
	    file_bytes > memory_bytes || !range_fits(gpa, memory_bytes, GPA_HOLE))
		return fail_kernel(err, boot);
	if (gpa < GPA_KERNEL)
		return fail(err, ENOEXEC, "%s asks to be loaded below 1 MiB; link it higher",
			    boot->kernel->name);
	if (gpa + memory_bytes > boot->ram->memory.size_bytes)
		return boot_refuse_size(boot->kernel->name, gpa + memory_bytes, err);
	boot->kernel_end_gpa = MAX(boot->kernel_end_gpa, gpa + memory_bytes);
	return bytes_read(boot->kernel, boot->ram->memory.host + gpa, file_bytes, file_offset, err);
}
