/* The machine section of a snapshot: a series of named records. docs/format.md lists them. */
#pragma once

#include "snapshot-format/base/util.h"

/* Appends a record of zeros and returns its payload, which lasts until the next is added. */
void *state_add(struct buffer *state, const char *name, unsigned int instance, size_t size_bytes,
		struct error *err);
int state_put(struct buffer *state, const char *name, unsigned int instance, const void *data,
	      size_t size_bytes, struct error *err);

#define MAX_STATE_RECORDS 1024

/* Untrusted state that has been split into records. It borrows the bytes. */
struct saved_state {
	struct state_record *records[MAX_STATE_RECORDS];
	bool used[MAX_STATE_RECORDS];
	size_t count;
};

int state_parse(struct saved_state *saved, const struct buffer *state, struct error *err);

bool state_has(const struct saved_state *saved, const char *name, unsigned int instance);

/* Returns the payload of a record that is an array, and its length in *count. */
void *state_get_array(struct saved_state *saved, const char *name, unsigned int instance,
		      size_t entry_bytes, size_t max_count, size_t *count, struct error *err);

/* Returns the payload of a record that has exactly this size. */
void *state_get(struct saved_state *saved, const char *name, unsigned int instance,
		size_t size_bytes, struct error *err);

/* Fails if a record was never asked for: to drop it would be to lose part of the guest. */
int state_check_all_used(const struct saved_state *saved, struct error *err);

#define fail_state(err, name)                                                                  \
	fail(err, EBADMSG,                                                                     \
	     "the snapshot's machine state has no valid '%s' record; take the snapshot again", \
	     name)

enum save_kind {
	SAVE_STILL,
	SAVE_LIVE, /* the guest goes on before all has been written */
	SAVE_TO_MIGRATE,
};
