/* The machine is "hardware-reduced": no legacy timer, clock chip or power management block. */
#include "vmm/machine/x86/acpi.h"

#include <assert.h>
#include <string.h>

#include "vmm/machine/x86/layout.h"

#define OEM_ID		"THAW  "
#define TABLE_ALIGNMENT 16

#define FADT_NO_POWER_BUTTON  (1 << 4)
#define FADT_NO_SLEEP_BUTTON  (1 << 5)
#define FADT_RESET_REGISTER   (1 << 10)
#define FADT_HARDWARE_REDUCED (1 << 20)
#define BOOT_NO_VGA	      (1 << 2)
#define BOOT_NO_CMOS_CLOCK    (1 << 5)

#pragma pack(push, 1)

struct rsdp {
	char signature[8];
	uint8_t checksum; /* of the bytes before `length` */
	char oem_id[6];
	uint8_t revision;
	uint32_t rsdt;
	uint32_t length;
	uint64_t xsdt;
	uint8_t extended_checksum;
	uint8_t reserved[3];
};
static_assert(sizeof(struct rsdp) == 36, "");

struct table_header {
	char signature[4];
	uint32_t length;
	uint8_t revision;
	uint8_t checksum;
	char oem_id[6];
	char oem_table_id[8];
	uint32_t oem_revision;
	char creator_id[4];
	uint32_t creator_revision;
};
static_assert(sizeof(struct table_header) == 36, "");

struct generic_address {
	uint8_t space, bit_width, bit_offset, access_size;
	uint64_t address;
};

struct fadt {
	struct table_header header;
	uint8_t legacy_blocks[73];
	uint16_t boot_flags;
	uint8_t reserved;
	uint32_t flags;
	struct generic_address reset_register;
	uint8_t reset_value;
	uint16_t arm_boot_flags;
	uint8_t minor_revision;
	uint64_t facs;
	uint64_t dsdt;
	struct generic_address extended_blocks[8];
	struct generic_address sleep_control, sleep_status;
	uint64_t hypervisor_id;
};
static_assert(sizeof(struct fadt) == 276, "");

struct madt {
	struct table_header header;
	uint32_t lapic_address;
	uint32_t flags;
	struct madt_ioapic {
		uint8_t type, length, id, reserved;
		uint32_t address, first_irq;
	} ioapic;
	struct madt_lapic {
		uint8_t type, length, processor, id;
		uint32_t enabled;
	} lapics[];
};
static_assert(sizeof(struct madt) == 56, "");

struct xsdt {
	struct table_header header;
	uint64_t fadt, madt;
};

#pragma pack(pop)

/* Each table is built in place, at `gpa`. */
struct builder {
	uint8_t *ram;
	uint64_t gpa;
};

static uint8_t balancing_byte(const void *data, size_t size_bytes)
{
	uint8_t sum = 0;

	for (size_t i = 0; i < size_bytes; i++)
		sum += ((const uint8_t *)data)[i];
	return -sum;
}

static void *next_table(const struct builder *builder)
{
	return builder->ram + builder->gpa;
}

/* Fills in the header of the table that has just been built, and returns its address. */
static uint64_t finish_table(struct builder *builder, const char *signature, uint8_t revision,
			     size_t length)
{
	struct table_header *header = next_table(builder);
	uint64_t gpa = builder->gpa;

	*header = (struct table_header){
		.length = length,
		.revision = revision,
		.oem_id = OEM_ID,
		.oem_table_id = "THAW VM ",
		.creator_id = "THAW",
	};
	memcpy(header->signature, signature, sizeof(header->signature));
	header->checksum = balancing_byte(header, length);
	builder->gpa += align_up(length, TABLE_ALIGNMENT);
	return gpa;
}

static uint64_t add_dsdt(struct builder *builder, const struct device_ops *ops,
			 const struct device_options *devices)
{
	uint8_t *start = next_table(builder);
	struct aml aml = { start + sizeof(struct table_header) };

	ops->describe(&aml, devices);
	return finish_table(builder, "DSDT", 2, aml.next - start);
}

static struct generic_address byte_port(uint16_t port)
{
	return (struct generic_address){
		.space = 1, .bit_width = 8, .access_size = 1, .address = port
	};
}

static uint64_t add_fadt(struct builder *builder, uint64_t dsdt)
{
	struct fadt *fadt = next_table(builder);

	fadt->boot_flags = BOOT_NO_VGA | BOOT_NO_CMOS_CLOCK;
	fadt->flags = FADT_HARDWARE_REDUCED | FADT_RESET_REGISTER | FADT_NO_POWER_BUTTON |
		      FADT_NO_SLEEP_BUTTON;
	fadt->reset_register = byte_port(PORT_RESET);
	fadt->reset_value = RESET_VALUE;
	fadt->dsdt = dsdt;
	fadt->sleep_control = fadt->sleep_status = byte_port(PORT_SLEEP);
	return finish_table(builder, "FACP", 6, sizeof(*fadt));
}

static uint64_t add_madt(struct builder *builder, unsigned int vcpu_count)
{
	struct madt *madt = next_table(builder);

	madt->lapic_address = GPA_LAPIC;
	madt->ioapic = (struct madt_ioapic){ .type = 1,
					     .length = sizeof(madt->ioapic),
					     .address = GPA_IOAPIC };
	for (unsigned int i = 0; i < vcpu_count; i++)
		madt->lapics[i] = (struct madt_lapic){
			.length = sizeof(*madt->lapics), .processor = i, .id = i, .enabled = 1
		};
	return finish_table(builder, "APIC", 5, sizeof(*madt) + vcpu_count * sizeof(*madt->lapics));
}

static uint64_t add_xsdt(struct builder *builder, uint64_t fadt, uint64_t madt)
{
	struct xsdt *xsdt = next_table(builder);

	xsdt->fadt = fadt;
	xsdt->madt = madt;
	return finish_table(builder, "XSDT", 1, sizeof(*xsdt));
}

void acpi_write_tables(uint8_t *ram, unsigned int vcpu_count, const struct device_ops *ops,
		       const struct device_options *devices)
{
	struct builder builder = { ram, GPA_ACPI + align_up(sizeof(struct rsdp), TABLE_ALIGNMENT) };
	uint64_t fadt = add_fadt(&builder, add_dsdt(&builder, ops, devices));
	uint64_t madt = add_madt(&builder, vcpu_count);
	struct rsdp *rsdp = (void *)(ram + GPA_ACPI);

	*rsdp = (struct rsdp){
		.signature = "RSD PTR ",
		.oem_id = OEM_ID,
		.revision = 2,
		.length = sizeof(*rsdp),
		.xsdt = add_xsdt(&builder, fadt, madt),
	};
	rsdp->checksum = balancing_byte(rsdp, offsetof(struct rsdp, length));
	rsdp->extended_checksum = balancing_byte(rsdp, sizeof(*rsdp));
}
