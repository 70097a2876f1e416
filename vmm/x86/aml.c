/* The encodings are in chapters 6.4 and 20 of the ACPI specification. */
#include "vmm/x86/aml.h"

#include <string.h>

enum {
	AML_NAME = 0x08,
	AML_BYTE = 0x0a,
	AML_STRING = 0x0d,
	AML_BUFFER = 0x11,
	AML_PACKAGE = 0x12,
	AML_DUAL_NAME = 0x2e,
	AML_EXTENDED = 0x5b,
	AML_ROOT = 0x5c,
	AML_DEVICE = 0x82,

	RESOURCE_IRQ = 0x22,
	RESOURCE_IO = 0x47,
	RESOURCE_END = 0x79,
};

#define NAME_BYTES 4

static void put(struct aml *aml, const void *data, size_t size_bytes)
{
	aml->next = mempcpy(aml->next, data, size_bytes);
}

#define put_bytes(aml, ...) put(aml, (uint8_t[]){ __VA_ARGS__ }, sizeof((uint8_t[]){ __VA_ARGS__ }))

static void put_name(struct aml *aml, const char *name)
{
	put_bytes(aml, AML_NAME);
	put(aml, name, NAME_BYTES);
}

/* Leaves room for the two-byte form of a length, which goes up to 4095. */
static uint8_t *begin(struct aml *aml, uint8_t opcode)
{
	put_bytes(aml, opcode, 0, 0);
	return aml->next - 2;
}

void aml_end(struct aml *aml, uint8_t *begun)
{
	size_t length = aml->next - begun;

	begun[0] = 0x40 | (length & 0xf);
	begun[1] = length >> 4;
}

void aml_name_package(struct aml *aml, const char *name, uint8_t value)
{
	uint8_t *package;

	put_name(aml, name);
	package = begin(aml, AML_PACKAGE);
	put_bytes(aml, 1, AML_BYTE, value);
	aml_end(aml, package);
}

uint8_t *aml_begin_device(struct aml *aml, const char *name, const char *hardware_id)
{
	uint8_t *device;

	put_bytes(aml, AML_EXTENDED);
	device = begin(aml, AML_DEVICE);
	put_bytes(aml, AML_ROOT, AML_DUAL_NAME, '_', 'S', 'B', '_');
	put(aml, name, NAME_BYTES);
	put_name(aml, "_HID");
	put_bytes(aml, AML_STRING);
	put(aml, hardware_id, strlen(hardware_id) + 1);
	return device;
}

void aml_isa_resources(struct aml *aml, uint16_t port, uint8_t port_count, unsigned int irq)
{
	uint16_t irqs = 1U << irq;
	const uint8_t resources[] = {
		/* clang-format off */
		RESOURCE_IO, 1, port & 0xff, port >> 8, port & 0xff, port >> 8, 1, port_count,
		RESOURCE_IRQ, irqs & 0xff, irqs >> 8,
		RESOURCE_END, 0,
		/* clang-format on */
	};
	uint8_t *buffer;

	put_name(aml, "_CRS");
	buffer = begin(aml, AML_BUFFER);
	put_bytes(aml, AML_BYTE, sizeof(resources));
	put(aml, resources, sizeof(resources));
	aml_end(aml, buffer);
}
