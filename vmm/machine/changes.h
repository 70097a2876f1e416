/* Which pages of RAM have changed: written by vCPUs, by KVM or by devices, or discarded. */
#pragma once

#include "restore/tracking/rewinder.h"

struct machine;

/*
 * Moves the changes so far to a set, and counts anew. The machine must be standing still. The first
 * call for a guest that was booted, or that shares its memory, begins the tracking. `live` readies
 * the RAM for a live snapshot.
 */
int changes_take(struct machine *machine, struct page_set *taken, bool live, struct error *err);

/* For changes that have not been stored after all. */
void changes_put_back(struct machine *machine, struct page_set *taken);

/* Fails if there is no tracking, which `what` needs. */
int changes_check(const struct machine *machine, const char *what, struct error *err);

/*
 * Puts RAM back to the snapshot that it was restored from, after ram_prepare_rewind(). Writes must
 * be tracked unless the memory is shared, and neither a vCPU nor KVM may be using it.
 */
int changes_undo(struct machine *machine, struct rewind_totals *totals, struct error *err);
