/* An ELF file with a PVH entry point, by the interface in Xen's hvm/start_info.h. */
#include <assert.h>
#include <elf.h>
#include <string.h>

#include "vmm/x86/boot.h"
#include "vmm/x86/layout.h"

#define START_MAGIC	 0x336ec578
#define NOTE_OWNER	 "Xen"
#define NOTE_ENTRY_POINT 18
#define MAX_SEGMENTS	 256
#define MAX_NOTE_BYTES	 (64 * KIB)

struct pvh_start {
	uint32_t magic, version, flags, module_count;
	uint64_t modules_gpa, cmdline_gpa, rsdp_gpa, ranges_gpa;
	uint32_t range_count, reserved;
	/* What it points to. */
	struct pvh_module {
		uint64_t gpa, size_bytes, cmdline_gpa, reserved;
	} initrd;
	struct pvh_range {
		uint64_t gpa, size_bytes;
		uint32_t type, reserved;
	} ranges[MAX_MEMORY_RANGES];
};
static_assert(offsetof(struct pvh_start, initrd) == 56, "");

static bool matches(const uint8_t *start)
{
	return !memcmp(start, ELFMAG, SELFMAG);
}

/* Sets boot->entry_gpa if the segment has the note. */
static int read_notes(struct boot *boot, const Elf64_Phdr *segment, struct error *err)
{
	size_t size_bytes = MIN(segment->p_filesz, MAX_NOTE_BYTES);
	uint8_t notes[MAX_NOTE_BYTES];
	Elf64_Nhdr note;

	if (!range_fits(segment->p_offset, size_bytes, boot->kernel->size_bytes))
		return fail_kernel(err, boot);
	if (bytes_read(boot->kernel, notes, size_bytes, segment->p_offset, err))
		return -1;
	for (uint64_t offset = 0; range_fits(offset, sizeof(note), size_bytes);) {
		uint64_t name = offset + sizeof(note), value;

		memcpy(&note, notes + offset, sizeof(note));
		value = name + align_up(note.n_namesz, 4);
		offset = value + align_up(note.n_descsz, 4);
		if (offset <= size_bytes && note.n_type == NOTE_ENTRY_POINT &&
		    note.n_namesz == sizeof(NOTE_OWNER) &&
		    note.n_descsz >= sizeof(boot->entry_gpa) &&
		    !memcmp(notes + name, NOTE_OWNER, sizeof(NOTE_OWNER)))
			memcpy(&boot->entry_gpa, notes + value, sizeof(boot->entry_gpa));
	}
	return 0;
}

static int load(struct boot *boot, const uint8_t *start, struct error *err)
{
	Elf64_Phdr segments[MAX_SEGMENTS];
	Elf64_Ehdr header;

	memcpy(&header, start, sizeof(header));
	if (header.e_ident[EI_CLASS] != ELFCLASS64 || header.e_machine != EM_X86_64)
		return fail(err, ENOEXEC, "%s is not a 64-bit x86 kernel; give one for x86-64",
			    boot->kernel->name);
	if (header.e_phnum > MAX_SEGMENTS ||
	    (header.e_phnum && header.e_phentsize != sizeof(*segments)) ||
	    !range_fits(header.e_phoff, header.e_phnum * sizeof(*segments),
			boot->kernel->size_bytes))
		return fail_kernel(err, boot);
	if (bytes_read(boot->kernel, segments, header.e_phnum * sizeof(*segments), header.e_phoff,
		       err))
		return -1;

	for (const Elf64_Phdr *segment = segments; segment < segments + header.e_phnum; segment++) {
		if (segment->p_type == PT_NOTE && read_notes(boot, segment, err))
			return -1;
	}
	if (!boot->entry_gpa)
		return fail(
			err, ENOEXEC,
			"%s is not a kernel with a PVH entry point; give its bzImage, or build it with CONFIG_PVH",
			boot->kernel->name);
	for (const Elf64_Phdr *segment = segments; segment < segments + header.e_phnum; segment++) {
		if (segment->p_type == PT_LOAD && segment->p_memsz &&
		    boot_load_segment(boot, segment->p_offset, segment->p_filesz, segment->p_paddr,
				      segment->p_memsz, err))
			return -1;
	}
	if (boot->entry_gpa < GPA_KERNEL || boot->entry_gpa >= boot->kernel_end_gpa)
		return fail_kernel(err, boot);
	return 0;
}

static void describe(const struct boot *boot)
{
	struct pvh_start *start = (void *)(boot->ram->memory.host + GPA_BOOT_INFO);

	*start = (struct pvh_start){
		.magic = START_MAGIC,
		.version = 1,
		.module_count = boot->initrd_bytes > 0,
		.modules_gpa = GPA_BOOT_INFO + offsetof(struct pvh_start, initrd),
		.cmdline_gpa = GPA_CMDLINE,
		.rsdp_gpa = GPA_ACPI,
		.ranges_gpa = GPA_BOOT_INFO + offsetof(struct pvh_start, ranges),
		.range_count = boot->range_count,
		.initrd = { .gpa = boot->initrd_gpa, .size_bytes = boot->initrd_bytes },
	};
	for (unsigned int i = 0; i < boot->range_count; i++)
		start->ranges[i] = (struct pvh_range){ .gpa = boot->ranges[i].addr,
						       .size_bytes = boot->ranges[i].size,
						       .type = boot->ranges[i].type };
}

const struct kernel_format pvh_format = { matches, load, describe };
