/*
 * Where things are in the guest. Snapshots depend on all of this: it can grow, but not move.
 *
 * RAM is one flat image. Its first 3 GiB start at address 0 and the rest at 4 GiB, which leaves a
 * hole for devices.
 */
#pragma once

#include "snapshot-format/base/util.h"

#define MIN_RAM_BYTES (64 * MIB)
#define MAX_RAM_BYTES (512 * GIB)
#define MAX_VCPUS     32

#define GPA_RESET_FLAG	  0x472 /* in the BIOS data area */
#define GPA_GDT		  0x1000
#define GPA_BOOT_INFO	  0x7000
#define GPA_PAGE_TABLES	  0x9000 /* six pages, for a kernel that starts in long mode */
#define GPA_CMDLINE	  0x20000
#define GPA_LOW_END	  0x9fc00
#define GPA_ACPI	  0xe0000
#define GPA_RESET_VECTOR  0xffff0
#define GPA_KERNEL	  MIB
#define GPA_HOLE	  (3 * GIB)
#define GPA_VIRTIO	  0xd0000000 /* a page for each slot */
#define GPA_GENERATION_ID 0xd0100000 /* the next page is devices/agent-page.h's */
#define GPA_IOAPIC	  0xfec00000
#define GPA_LAPIC	  0xfee00000
#define GPA_IDENTITY_MAP  0xfffbc000 /* one page, and then three, that KVM needs on Intel */
#define GPA_TSS		  0xfffbd000
#define GPA_HIGH_RAM	  (4 * GIB)

#define PORT_KEYBOARD 0x64
#define PORT_SERIAL   0x3f8
#define PORT_SLEEP    0x600
#define PORT_RESET    0x601

#define IRQ_SERIAL	  4
#define IRQ_GENERATION_ID 5
#define IRQ_POWER_BUTTON  6
#define IRQ_VIRTIO	  9 /* one for each slot */

#define VIRTIO_SLOTS 15

#define SLEEP_TYPE_OFF 5
#define RESET_VALUE    1

static inline uint64_t low_ram_bytes(uint64_t ram_bytes)
{
	return MIN(ram_bytes, GPA_HOLE);
}

static inline uint64_t ram_offset_to_gpa(uint64_t offset)
{
	return offset < GPA_HOLE ? offset : offset - GPA_HOLE + GPA_HIGH_RAM;
}

/* Returns false for an address that is not RAM. */
static inline bool gpa_to_ram_offset(uint64_t gpa, uint64_t ram_bytes, uint64_t *offset)
{
	*offset = gpa < GPA_HIGH_RAM ? gpa : gpa - GPA_HIGH_RAM + GPA_HOLE;
	return *offset < ram_bytes && ram_offset_to_gpa(*offset) == gpa;
}

/* Machine checks go in the first. Linux on a Skylake server reads the second, whatever MCG_CAP
 * says. */
#define MCE_BANKS 2
