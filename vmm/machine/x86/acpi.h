/* The ACPI tables, which are how a stock kernel finds its CPUs and devices. */
#pragma once

#include "vmm/machine/device-ops.h"

/* Writes them into RAM that is still zero, with the root pointer at GPA_ACPI. */
void acpi_write_tables(uint8_t *ram, unsigned int vcpu_count, const struct device_ops *ops,
		       const struct device_options *devices);
