/* What there is to say of a domain that thaw can run. */
#pragma once

#include "vmm/devices/options.h"
#include "vmm/devices/tap.h"
#include "vmm/machine/x86/boot.h"

/* Paths may be relative. */
struct definition {
	const char *name, *emulator;
	struct boot_config boot;
	bool from_snapshot; /* which is then the kernel */
	uint64_t ram_bytes;
	struct device_options devices;

	/* Room for the names that a snapshot gives. */
	char paths[MAX_DISKS][PATH_MAX], taps[MAX_NETS][TAP_NAME_BYTES];
};

/* Fills in the machine from the snapshot in boot.kernel. `devices` rebinds, as for a restore. */
int definition_from_snapshot(struct definition *definition, struct error *err);

/* For one that boots: its XML will call each disk raw, and after that nobody checks. */
int definition_check_disks(const struct definition *definition, struct error *err);
