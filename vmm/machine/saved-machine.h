/* Turns a machine into the records of a snapshot and back, and resets it for other records. */
#pragma once

#include "snapshot-format/write/writer.h"
#include "vmm/machine/machine.h"
#include "vmm/machine/records.h"

/* Adds all but the RAM of a machine that is standing still. virtio_bus_after_save() must follow. */
int machine_store(struct machine *machine, enum save_kind kind, struct snapshot_spec *spec,
		  struct error *err);

/* Just the records that it takes to create a like machine, which never change. */
int machine_store_model(const struct machine *machine, struct buffer *state, struct error *err);

/* The machine section of a snapshot, with what it takes to create the machine picked out. */
struct saved_machine {
	struct buffer bytes;
	struct saved_state state;
	struct machine_model model;
	struct cpuid cpuid;
	struct buffer omitted_msrs; /* for a reset: as a new vCPU has those that it leaves out */
};

struct saved_machine *saved_machine_read(struct snapshot *snapshot, struct error *err);

/* For bytes that came some other way. */
int saved_machine_parse(struct saved_machine *saved, const struct page_source *ram,
			struct error *err);
void saved_machine_free(struct saved_machine *saved);

/* Loads the rest into a machine that was created from that model and CPUID table. */
int machine_load(struct machine *machine, struct saved_machine *saved, struct error *err);

/* Comes before that, if the machine is to be reset to this later. */
int machine_prepare_reset(struct machine *machine, struct saved_machine *saved, struct error *err);

/*
 * Makes a parked machine as good as new for a second load of `saved`, with its RAM as it was then.
 * If that is NULL it is for a boot, and the RAM is cleared. If only `totals` is, the RAM is left to
 * the caller. After a failure it must be ended.
 */
int machine_reset(struct machine *machine, const struct saved_machine *saved,
		  struct rewind_totals *totals, struct error *err);
