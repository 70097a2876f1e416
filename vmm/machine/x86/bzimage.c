/* Linux's own format, by the 32-bit protocol in its Documentation/arch/x86/boot.rst. */
#include <string.h>

#include "vmm/machine/x86/boot.h"
#include "vmm/machine/x86/layout.h"

#define HEADER_OFFSET	offsetof(struct boot_params, hdr)
#define SECTOR_BYTES	UINT64_C(512)
#define PARAGRAPH_BYTES UINT64_C(16)
#define OLDEST_PROTOCOL 0x020c /* Linux 3.8 */
#define HEADER_MARK	"HdrS"
#define BOOT_FLAG	0xaa55
#define LOADER_UNKNOWN	0xff

static bool matches(const uint8_t *start)
{
	return !memcmp(start + offsetof(struct boot_params, hdr.header), HEADER_MARK,
		       strlen(HEADER_MARK));
}

static struct boot_params *boot_params(const struct boot *boot)
{
	return (void *)(boot->ram->memory.host + GPA_BOOT_INFO);
}

static int load(struct boot *boot, const uint8_t *start, struct error *err)
{
	struct setup_header *header = &boot_params(boot)->hdr;
	/* The header ends where the short jump within it lands. */
	size_t jump = offsetof(struct boot_params, hdr.jump), end = jump + 2 + start[jump + 1];
	uint64_t offset, gpa, size_bytes;

	memcpy(header, start + HEADER_OFFSET, MIN(end - HEADER_OFFSET, sizeof(*header)));
	if (header->version < OLDEST_PROTOCOL || !(header->loadflags & LOADED_HIGH))
		return fail(err, ENOEXEC, "%s is too old a kernel; use a current one",
			    boot->kernel->name);
	offset = ((header->setup_sects ?: 4) + 1) * SECTOR_BYTES;
	size_bytes = header->syssize * PARAGRAPH_BYTES;
	/* The size is rounded up to a paragraph, and the file need not be. */
	if (!size_bytes || offset + size_bytes >= boot->kernel->size_bytes + PARAGRAPH_BYTES ||
	    offset > boot->kernel->size_bytes || header->pref_address >= GPA_HOLE)
		return fail_kernel(err, boot);
	size_bytes = MIN(size_bytes, boot->kernel->size_bytes - offset);

	/* Wherever it is put, it unpacks itself into init_size bytes at its preferred address. */
	gpa = header->relocatable_kernel ? header->pref_address : GPA_KERNEL;
	header->code32_start = boot->entry.gpa = gpa;
	boot->initrd_limit_gpa = (uint64_t)header->initrd_addr_max + 1;
	return boot_load_segment(boot, offset, size_bytes, gpa,
				 header->pref_address + header->init_size - gpa, err);
}

void boot_params_describe(const struct boot *boot)
{
	struct boot_params *params = boot_params(boot);

	/* A vmlinux has brought no header of its own. */
	if (!params->hdr.version) {
		memcpy(&params->hdr.header, HEADER_MARK, strlen(HEADER_MARK));
		params->hdr.boot_flag = BOOT_FLAG;
		params->hdr.version = OLDEST_PROTOCOL;
		params->hdr.loadflags = LOADED_HIGH;
	}
	params->hdr.type_of_loader = LOADER_UNKNOWN;
	params->hdr.cmd_line_ptr = GPA_CMDLINE;
	params->hdr.ramdisk_image = boot->initrd_gpa;
	params->hdr.ramdisk_size = boot->initrd_bytes;
	params->acpi_rsdp_addr = GPA_ACPI;
	params->e820_entries = boot->range_count;
	memcpy(params->e820_table, boot->ranges, boot->range_count * sizeof(*boot->ranges));
}

const struct kernel_format bzimage_format = { matches, load, boot_params_describe };
