/* Loads a kernel, and starts the first vCPU at it. There is no firmware. */
#pragma once

#include <asm/bootparam.h>

#include "snapshot-format/storage/bytes.h"
#include "vmm/machine/device-ops.h"
#include "vmm/machine/ram.h"
#include "vmm/machine/vcpu.h"
#include "vmm/machine/x86/levels.h"

struct boot_config {
	const char *kernel;
	const char *initrd;  /* may be NULL */
	const char *cmdline; /* may be NULL; goes after our own options, so it overrides them */
	unsigned int vcpu_count;
	enum cpu_level cpu_level;
	const struct device_options *devices;
};

struct boot_entry {
	uint32_t gpa;
	bool long_mode;
};

/* Fills new RAM with all that the guest needs. This takes no KVM. */
int boot_load(struct ram *ram, const struct boot_config *config, const struct device_ops *ops,
	      struct boot_entry *entry, struct error *err);

int boot_start_vcpu(struct vcpu *vcpu, struct boot_entry entry, struct error *err);

/* The rest is between boot.c and the file for each kernel format. */

#define MAX_MEMORY_RANGES 4

struct boot {
	struct ram *ram;
	struct byte_source *kernel;

	/* Set by a format's load(). */
	struct boot_entry entry;
	uint64_t kernel_end_gpa;
	uint64_t initrd_limit_gpa;

	/* Set for a format's describe(). */
	uint64_t initrd_gpa, initrd_bytes;
	struct boot_e820_entry ranges[MAX_MEMORY_RANGES];
	unsigned int range_count;
};

#define KERNEL_PROBE_BYTES 1024

struct kernel_format {
	/* Looks at the start of the file, which is padded with zeros if it is short. */
	bool (*matches)(const uint8_t *start);
	int (*load)(struct boot *boot, const uint8_t *start, struct error *err);
	/* Writes what the kernel expects at GPA_BOOT_INFO. */
	void (*describe)(const struct boot *boot);
};

extern const struct kernel_format bzimage_format, elf_format;

/* A describe() for any kernel that takes Linux's struct boot_params. */
void boot_params_describe(const struct boot *boot);

/* Copies part of the kernel file to gpa, where it takes up memory_bytes. */
int boot_load_segment(struct boot *boot, uint64_t file_offset, uint64_t file_bytes, uint64_t gpa,
		      uint64_t memory_bytes, struct error *err);

/* Fails, and says how much RAM a file would need. */
int boot_refuse_size(const char *name, uint64_t needed_bytes, struct error *err);

#define fail_kernel(err, boot)                                                              \
	fail(err, ENOEXEC, "%s is a truncated or malformed kernel; copy or build it again", \
	     (boot)->kernel->name)
