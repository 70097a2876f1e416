/* Writes the little of ACPI's byte code that describes our devices. Names have four characters. */
#pragma once

#include <stdint.h>

/* The caller sees to it that there is room. No text of the user's goes in. */
struct aml {
	uint8_t *next;
};

void aml_name_integer(struct aml *aml, const char *name, uint32_t value);
void aml_name_string(struct aml *aml, const char *name, const char *text);

/* Name (name, Package () { first, second }) */
void aml_name_pair(struct aml *aml, const char *name, uint32_t first, uint32_t second);

/* Device (\_SB.name) { Name (_HID, hardware_id) ... Pass the result to aml_end(). */
uint8_t *aml_begin_device(struct aml *aml, const char *name, const char *hardware_id);
void aml_end(struct aml *aml, uint8_t *begun);

/* Name (_CRS, ...) with some ports and an edge-triggered interrupt. */
void aml_isa_resources(struct aml *aml, uint16_t port, uint8_t port_count, unsigned int irq);

/* Likewise with a range of memory and a level-triggered interrupt. */
void aml_mmio_resources(struct aml *aml, uint32_t gpa, uint32_t size_bytes, unsigned int irq);

/* A generic event device, whose edge-triggered interrupt (below 10) notifies another device. */
void aml_event_device(struct aml *aml, unsigned int irq, const char *target);
