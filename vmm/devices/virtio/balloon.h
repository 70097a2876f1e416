/* Takes back the pages that a guest reports as free, and those that it is asked to give up. */
#pragma once

#include "vmm/machine/machine.h"

/* Asks the guest to make do with this much RAM. These fail if there is no balloon. */
int balloon_set_target(struct machine *machine, uint64_t size_bytes, struct error *err);

/* The RAM that the guest says it has not given up. */
int balloon_get_actual(struct machine *machine, uint64_t *size_bytes, struct error *err);

/* How much the guest has given back as free, all told. */
uint64_t balloon_reported_bytes(const struct machine *machine);
