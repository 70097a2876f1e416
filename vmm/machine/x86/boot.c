/*
 * A kernel is entered with flat segments, and a register that points to a description of the
 * machine. Linux's own protocols want that in ESI, and PVH in EBX. The first say that EBX is zero,
 * but Linux sets it before it reads it. Only the 64-bit protocol starts with paging on.
 */
#include "vmm/machine/x86/boot.h"

#include <asm/e820.h>
#include <asm/processor-flags.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "vmm/machine/x86/acpi.h"
#include "vmm/machine/x86/layout.h"

/* A panic resets at once, in a way that devices/power.c can tell from a reboot. */
#define BASE_CMDLINE	  "console=ttyS0 panic=-1 reboot=panic_warm"
#define MAX_CMDLINE_BYTES 2048 /* Linux's limit, with the NUL */

/* Or in each clone khugepaged would copy the heaps into huge pages, which are no longer shared. */
#define IF_THERE_IS_ROOM " transparent_hugepage=madvise"

#define SELECTOR_CODE 0x10
#define SELECTOR_DATA 0x18

static const struct kernel_format *const formats[] = { &bzimage_format, &elf_format, NULL };

static const uint64_t gdt[] = {
	[SELECTOR_CODE / 8] = 0x00cf9b000000ffff,
	[SELECTOR_DATA / 8] = 0x00cf93000000ffff,
};

#define DESCRIPTOR_LONG (UINT64_C(1) << 53)
#define DESCRIPTOR_32	(UINT64_C(1) << 54)

#define EFER_LONG_MODE 0x500 /* enabled, and active */
#define ENTRY_TABLE    0x03  /* present and writable */
#define ENTRY_HUGE     0x83
#define TABLE_ENTRIES  512

/* For a guest that reboots by jumping to the BIOS. */
static const uint8_t reset_code[] = {
	0xba, PORT_RESET & 0xff, PORT_RESET >> 8, /* mov $PORT_RESET, %dx */
	0xb0, RESET_VALUE,			  /* mov $RESET_VALUE, %al */
	0xee,					  /* out %al, %dx */
	0xf4,					  /* hlt */
};

static const struct kernel_format *load_kernel(struct boot *boot, struct error *err)
{
	uint8_t start[KERNEL_PROBE_BYTES] = { 0 };

	if (bytes_read(boot->kernel, start, MIN(sizeof(start), boot->kernel->size_bytes), 0, err))
		return NULL;
	for (const struct kernel_format *const *format = formats; *format; format++) {
		if ((*format)->matches(start))
			return (*format)->load(boot, start, err) ? NULL : *format;
	}
	error_set(err, ENOEXEC,
		  "%s is not a kernel; give an x86-64 bzImage (vmlinuz), or an ELF file (vmlinux)",
		  boot->kernel->name);
	return NULL;
}

/* As high as it may go, out of the way of a kernel that is unpacking itself. */
static int load_initrd(struct boot *boot, const char *path, struct error *err)
{
	uint64_t limit = MIN(boot->initrd_limit_gpa, low_ram_bytes(boot->ram->memory.size_bytes));
	struct byte_source *initrd = bytes_open(path, err);
	uint64_t needed_bytes;
	int result;

	if (!initrd)
		return -1;
	boot->initrd_bytes = initrd->size_bytes;
	needed_bytes = align_up(boot->kernel_end_gpa, PAGE_BYTES) + initrd->size_bytes;
	if (needed_bytes > boot->initrd_limit_gpa) {
		result = fail(err, EFBIG, "%s is more than this kernel can take; use a smaller one",
			      initrd->name);
	} else if (needed_bytes > limit) {
		result = boot_refuse_size(initrd->name, needed_bytes, err);
	} else {
		boot->initrd_gpa = align_down(limit - initrd->size_bytes, PAGE_BYTES);
		result = bytes_read(initrd, boot->ram->memory.host + boot->initrd_gpa,
				    initrd->size_bytes, 0, err);
	}
	bytes_close(initrd);
	return result;
}

static int write_cmdline(struct ram *ram, const char *devices, const char *extra, struct error *err)
{
	char *line = (char *)ram->memory.host + GPA_CMDLINE;
	size_t length = sprintf(line, "%s%s%s", BASE_CMDLINE, *devices ? " " : "", devices);
	size_t room_bytes = MAX_CMDLINE_BYTES - length - 2, extra_bytes = extra ? strlen(extra) : 0;

	if (extra_bytes > room_bytes)
		return fail(err, E2BIG, "the kernel command line is too long; keep it to %zu bytes",
			    room_bytes);
	if (extra_bytes + strlen(IF_THERE_IS_ROOM) <= room_bytes)
		length += sprintf(line + length, IF_THERE_IS_ROOM);
	if (extra)
		sprintf(line + length, " %s", extra);
	return 0;
}

static void add_range(struct boot *boot, uint64_t start, uint64_t end, uint32_t type)
{
	if (end > start)
		boot->ranges[boot->range_count++] =
			(struct boot_e820_entry){ start, end - start, type };
}

static void map_memory(struct boot *boot)
{
	uint64_t low_bytes = low_ram_bytes(boot->ram->memory.size_bytes);

	add_range(boot, 0, GPA_LOW_END, E820_RAM);
	add_range(boot, GPA_LOW_END, GPA_KERNEL, E820_RESERVED);
	add_range(boot, GPA_KERNEL, low_bytes, E820_RAM);
	add_range(boot, GPA_HIGH_RAM, GPA_HIGH_RAM + boot->ram->memory.size_bytes - low_bytes,
		  E820_RAM);
}

/* Maps the first 4 GiB to themselves, and makes the code segment one of 64 bits. */
static void prepare_long_mode(uint8_t *host)
{
	uint64_t(*tables)[TABLE_ENTRIES] = (void *)(host + GPA_PAGE_TABLES);

	tables[0][0] = (GPA_PAGE_TABLES + PAGE_BYTES) | ENTRY_TABLE;
	for (uint64_t gib = 0; gib < 4; gib++) {
		tables[1][gib] = (GPA_PAGE_TABLES + (2 + gib) * PAGE_BYTES) | ENTRY_TABLE;
		for (uint64_t i = 0; i < TABLE_ENTRIES; i++)
			tables[2 + gib][i] = (gib * GIB + i * 2 * MIB) | ENTRY_HUGE;
	}
	((uint64_t *)(host + GPA_GDT))[SELECTOR_CODE / 8] ^= DESCRIPTOR_LONG | DESCRIPTOR_32;
}

int boot_load(struct ram *ram, const struct boot_config *config, const struct device_ops *ops,
	      struct boot_entry *entry, struct error *err)
{
	struct boot boot = { .ram = ram, .initrd_limit_gpa = GPA_HOLE };
	const struct kernel_format *format;

	if (write_cmdline(ram, ops->cmdline(config->devices), config->cmdline, err))
		return -1;
	boot.kernel = bytes_open(config->kernel, err);
	if (!boot.kernel)
		return -1;
	format = load_kernel(&boot, err);
	bytes_close(boot.kernel);
	if (!format || (config->initrd && load_initrd(&boot, config->initrd, err)))
		return -1;

	map_memory(&boot);
	format->describe(&boot);
	acpi_write_tables(ram->memory.host, config->vcpu_count, ops, config->devices);
	memcpy(ram->memory.host + GPA_GDT, gdt, sizeof(gdt));
	memcpy(ram->memory.host + GPA_RESET_VECTOR, reset_code, sizeof(reset_code));
	if (boot.entry.long_mode)
		prepare_long_mode(ram->memory.host);
	*entry = boot.entry;
	return 0;
}

static struct kvm_segment flat_segment(uint16_t selector)
{
	return (struct kvm_segment){
		.limit = UINT32_MAX,
		.selector = selector,
		.type = gdt[selector / 8] >> 40 & 0xf,
		.present = 1,
		.db = 1,
		.s = 1,
		.g = 1,
	};
}

int boot_start_vcpu(struct vcpu *vcpu, struct boot_entry entry, struct error *err)
{
	struct kvm_regs regs = {
		.rip = entry.gpa,
		.rsi = GPA_BOOT_INFO,
		.rbx = GPA_BOOT_INFO,
		.rflags = X86_EFLAGS_FIXED,
	};
	struct kvm_sregs sregs;

	if (kvm_call(vcpu->fd, KVM_GET_SREGS, &sregs, err))
		return -1;
	sregs.cr0 = X86_CR0_PE | X86_CR0_ET;
	sregs.gdt = (struct kvm_dtable){ .base = GPA_GDT, .limit = sizeof(gdt) - 1 };
	sregs.cs = flat_segment(SELECTOR_CODE);
	sregs.ds = sregs.es = sregs.fs = sregs.gs = sregs.ss = flat_segment(SELECTOR_DATA);
	if (entry.long_mode) {
		sregs.cr0 |= X86_CR0_PG;
		sregs.cr3 = GPA_PAGE_TABLES;
		sregs.cr4 = X86_CR4_PAE;
		sregs.efer = EFER_LONG_MODE;
		sregs.cs.l = 1;
		sregs.cs.db = 0;
	}
	if (kvm_call(vcpu->fd, KVM_SET_SREGS, &sregs, err))
		return -1;
	return kvm_call(vcpu->fd, KVM_SET_REGS, &regs, err);
}
