/* Turns a machine into a snapshot, and back. */
#pragma once

#include "snapshot-format/writer.h"
#include "vmm/machine.h"
#include "vmm/state.h"

/* Holds the machine for as long as it takes to write it, then commits the output. */
int machine_save(struct machine *machine, struct output *output, const struct progress *progress,
		 struct snapshot_totals *totals, struct error *err);

/* The machine section of a snapshot, with what it takes to create the machine picked out. */
struct saved_machine {
	struct buffer bytes;
	struct saved_state state;
	struct machine_model model;
	struct cpuid cpuid;
};

struct saved_machine *saved_machine_read(struct snapshot *snapshot, struct error *err);
void saved_machine_free(struct saved_machine *saved);

/* Loads the rest into a machine that was created from that model and CPUID table. */
int machine_load(struct machine *machine, struct saved_machine *saved, struct error *err);
