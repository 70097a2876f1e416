/*
 * An ELF file. One with a PVH entry point is started there, by the interface in Xen's
 * hvm/start_info.h. Any other is taken for a vmlinux, and started by Linux's 64-bit protocol.
 */
#include <assert.h>
#include <elf.h>
#include <string.h>

#include "vmm/machine/x86/boot.h"
#include "vmm/machine/x86/layout.h"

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

static int refuse_program(const struct boot *boot, struct error *err)
{
	return fail(
		err, ENOEXEC,
		"%s is a program, and not a kernel; give a bzImage or a vmlinux, and put programs in the guest's files",
		boot->kernel->name);
}

/* Sets boot->entry.gpa if the segment has the note. */
static int read_notes(struct boot *boot, const Elf64_Phdr *segment, bool *is_program,
		      struct error *err)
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
		if (offset <= size_bytes && note.n_type == NT_GNU_ABI_TAG &&
		    note.n_namesz == sizeof(ELF_NOTE_GNU) &&
		    !memcmp(notes + name, ELF_NOTE_GNU, sizeof(ELF_NOTE_GNU)))
			*is_program = true;
		if (offset <= size_bytes && note.n_type == NOTE_ENTRY_POINT &&
		    note.n_namesz == sizeof(NOTE_OWNER) &&
		    note.n_descsz >= sizeof(boot->entry.gpa) &&
		    !memcmp(notes + name, NOTE_OWNER, sizeof(NOTE_OWNER)))
			memcpy(&boot->entry.gpa, notes + value, sizeof(boot->entry.gpa));
	}
	return 0;
}

/* Linux gives a physical address, and other kernels a virtual one. Returns 0 if it is neither. */
static uint32_t physical_entry(const Elf64_Ehdr *header, const Elf64_Phdr *segments)
{
	for (const Elf64_Phdr *segment = segments; segment < segments + header->e_phnum;
	     segment++) {
		if (segment->p_type == PT_LOAD &&
		    header->e_entry - segment->p_paddr < segment->p_memsz)
			return header->e_entry;
		if (segment->p_type == PT_LOAD &&
		    header->e_entry - segment->p_vaddr < segment->p_memsz)
			return header->e_entry - segment->p_vaddr + segment->p_paddr;
	}
	return 0;
}

static int load(struct boot *boot, const uint8_t *start, struct error *err)
{
	Elf64_Phdr segments[MAX_SEGMENTS];
	bool is_program = false;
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
		if (segment->p_type == PT_NOTE && read_notes(boot, segment, &is_program, err))
			return -1;
		is_program |= segment->p_type == PT_INTERP;
	}
	boot->entry.long_mode = !boot->entry.gpa;
	if (boot->entry.long_mode && (is_program || header.e_type != ET_EXEC))
		return refuse_program(boot, err);
	for (const Elf64_Phdr *segment = segments; segment < segments + header.e_phnum; segment++) {
		if (segment->p_type == PT_LOAD && segment->p_memsz &&
		    boot_load_segment(boot, segment->p_offset, segment->p_filesz, segment->p_paddr,
				      segment->p_memsz, err))
			return -1;
	}
	if (boot->entry.long_mode)
		boot->entry.gpa = physical_entry(&header, segments);
	if (boot->entry.gpa < GPA_KERNEL || boot->entry.gpa >= boot->kernel_end_gpa)
		return fail_kernel(err, boot);
	return 0;
}

static void describe_for_pvh(const struct boot *boot)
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

static void describe(const struct boot *boot)
{
	if (boot->entry.long_mode)
		boot_params_describe(boot);
	else
		describe_for_pvh(boot);
}

const struct kernel_format elf_format = { matches, load, describe };
