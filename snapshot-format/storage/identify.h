/* Finds out which object is at a URL, in one round trip, and with no more bytes than it takes. */
#pragma once

#include "snapshot-format/storage/object.h"
#include "snapshot-format/storage/store.h"

/*
 * Pins the object, and gives the key of its chunks in the store. Unless that has seen it before,
 * this also gives both its ends. Free their bytes afterwards, even if it fails.
 */
int object_identify(struct object *object, struct store *store, uint64_t *key,
		    struct sample edges[2], struct error *err);
