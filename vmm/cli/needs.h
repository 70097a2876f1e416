/* What a saved machine needs of the host that restores it, for `inspect`. */
#pragma once

#include "vmm/host/json.h"
#include "vmm/machine/saved-machine.h"

/* Adds "cpu", "disks", "nets" and "devices" to an object. */
int needs_describe(json_object *machine, struct saved_machine *saved, struct error *err);

/* Prints those for people. */
void needs_print(json_object *machine);
