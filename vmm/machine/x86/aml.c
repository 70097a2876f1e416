/* The encodings are in chapters 6.4 and 20 of the ACPI specification. */
#include "vmm/machine/x86/aml.h"

#include <string.h>

enum {
	AML_NAME = 0x08,
	AML_BYTE = 0x0a,
	AML_DWORD = 0x0c,
	AML_STRING = 0x0d,
	AML_BUFFER = 0x11,
	AML_PACKAGE = 0x12,
	AML_METHOD = 0x14,
	AML_DUAL_NAME = 0x2e,
	AML_EXTENDED = 0x5b,
	AML_ROOT = 0x5c,
	AML_DEVICE = 0x82,
	AML_NOTIFY = 0x86,

	RESOURCE_IRQ = 0x22,
	RESOURCE_IO = 0x47,
	RESOURCE_END = 0x79,
	RESOURCE_MEMORY = 0x86,
	RESOURCE_INTERRUPT = 0x89,

	INTERRUPT_CONSUMED = 1 << 0,
	INTERRUPT_EDGE = 1 << 1,

	NOTIFY_CHANGED = 0x80,
};

#define NAME_BYTES 4

#define BYTES_OF(word) (word) & 0xff, (word) >> 8 & 0xff, (word) >> 16 & 0xff, (word) >> 24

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

static void put_integer(struct aml *aml, uint32_t value)
{
	put_bytes(aml, AML_DWORD, BYTES_OF(value));
}

static void put_path(struct aml *aml, const char *device)
{
	put_bytes(aml, AML_ROOT, AML_DUAL_NAME, '_', 'S', 'B', '_');
	put(aml, device, NAME_BYTES);
}

void aml_name_integer(struct aml *aml, const char *name, uint32_t value)
{
	put_name(aml, name);
	put_integer(aml, value);
}

void aml_name_string(struct aml *aml, const char *name, const char *text)
{
	put_name(aml, name);
	put_bytes(aml, AML_STRING);
	put(aml, text, strlen(text) + 1);
}

void aml_name_pair(struct aml *aml, const char *name, uint32_t first, uint32_t second)
{
	uint8_t *package;

	put_name(aml, name);
	package = begin(aml, AML_PACKAGE);
	put_bytes(aml, 2);
	put_integer(aml, first);
	put_integer(aml, second);
	aml_end(aml, package);
}

uint8_t *aml_begin_device(struct aml *aml, const char *name, const char *hardware_id)
{
	uint8_t *device;

	put_bytes(aml, AML_EXTENDED);
	device = begin(aml, AML_DEVICE);
	put_path(aml, name);
	aml_name_string(aml, "_HID", hardware_id);
	return device;
}

static void put_resources(struct aml *aml, const uint8_t *resources, uint8_t size_bytes)
{
	uint8_t *buffer;

	put_name(aml, "_CRS");
	buffer = begin(aml, AML_BUFFER);
	put_bytes(aml, AML_BYTE, size_bytes + 2);
	put(aml, resources, size_bytes);
	put_bytes(aml, RESOURCE_END, 0);
	aml_end(aml, buffer);
}

void aml_isa_resources(struct aml *aml, uint16_t port, uint8_t port_count, unsigned int irq)
{
	uint16_t irqs = 1U << irq;
	const uint8_t resources[] = {
		/* clang-format off */
		RESOURCE_IO, 1, port & 0xff, port >> 8, port & 0xff, port >> 8, 1, port_count,
		RESOURCE_IRQ, irqs & 0xff, irqs >> 8,
		/* clang-format on */
	};

	put_resources(aml, resources, sizeof(resources));
}

void aml_mmio_resources(struct aml *aml, uint32_t gpa, uint32_t size_bytes, unsigned int irq)
{
	const uint8_t resources[] = {
		/* clang-format off */
		RESOURCE_MEMORY, 9, 0, 1, BYTES_OF(gpa), BYTES_OF(size_bytes),
		RESOURCE_INTERRUPT, 6, 0, INTERRUPT_CONSUMED, 1, BYTES_OF(irq),
		/* clang-format on */
	};

	put_resources(aml, resources, sizeof(resources));
}

void aml_event_device(struct aml *aml, unsigned int irq, const char *target)
{
	const uint8_t resources[] = {
		RESOURCE_INTERRUPT, 6, 0, INTERRUPT_CONSUMED | INTERRUPT_EDGE, 1, BYTES_OF(irq),
	};
	char name[] = { 'G', 'E', 'D', (char)('0' + irq) };
	uint8_t *device = aml_begin_device(aml, name, "ACPI0013"), *method;

	aml_name_integer(aml, "_UID", irq);
	put_resources(aml, resources, sizeof(resources));
	method = begin(aml, AML_METHOD);
	put_bytes(aml, '_', 'E', 'V', 'T', 1, AML_NOTIFY);
	put_path(aml, target);
	put_bytes(aml, AML_BYTE, NOTIFY_CHANGED);
	aml_end(aml, method);
	aml_end(aml, device);
}
