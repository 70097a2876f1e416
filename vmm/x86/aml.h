/* Writes the little of ACPI's byte code that describes our devices. Names have four characters. */
#pragma once

#include <stdint.h>

/* The caller sees to it that there is room. What is written never depends on the user. */
struct aml {
	uint8_t *next;
};

/* Name (name, Package () { value }) */
void aml_name_package(struct aml *aml, const char *name, uint8_t value);

/* Device (\_SB.name) { Name (_HID, hardware_id) ... Pass the result to aml_end(). */
uint8_t *aml_begin_device(struct aml *aml, const char *name, const char *hardware_id);
void aml_end(struct aml *aml, uint8_t *begun);

/* Name (_CRS, ...) with some ports and an edge-triggered interrupt. */
void aml_isa_resources(struct aml *aml, uint16_t port, uint8_t port_count, unsigned int irq);
