#include "vmm/machine/records.h"

#include <assert.h>
#include <ctype.h>
#include <string.h>

#define RECORD_ALIGNMENT 8

struct state_record {
	char name[16]; /* padded with at least one NUL */
	uint32_t instance;
	uint32_t size_bytes;
	uint8_t payload[]; /* padded with zeros */
};
static_assert(sizeof(struct state_record) == 24, "");

static size_t record_bytes(size_t payload_bytes)
{
	return sizeof(struct state_record) + align_up(payload_bytes, RECORD_ALIGNMENT);
}

void *state_add(struct buffer *state, const char *name, unsigned int instance, size_t size_bytes,
		struct error *err)
{
	struct state_record *record = buffer_reserve(state, record_bytes(size_bytes), err);

	if (!record)
		return NULL;
	memset(record, 0, record_bytes(size_bytes));
	strncpy(record->name, name, sizeof(record->name) - 1);
	record->instance = instance;
	record->size_bytes = size_bytes;
	state->size_bytes += record_bytes(size_bytes);
	return record->payload;
}

int state_put(struct buffer *state, const char *name, unsigned int instance, const void *data,
	      size_t size_bytes, struct error *err)
{
	void *payload = state_add(state, name, instance, size_bytes, err);

	if (!payload)
		return -1;
	memcpy(payload, data, size_bytes);
	return 0;
}

/* Names end up in messages, so they must be fit for a terminal. */
static bool name_is_valid(const struct state_record *record)
{
	for (size_t i = 0; i < sizeof(record->name); i++) {
		if (!isgraph((unsigned char)record->name[i]))
			return i && !record->name[i];
	}
	return false;
}

int state_parse(struct saved_state *saved, const struct buffer *state, struct error *err)
{
	saved->count = 0;
	for (size_t offset = 0; offset < state->size_bytes; saved->count++) {
		struct state_record *record = (void *)(state->data + offset);
		size_t rest_bytes = state->size_bytes - offset;

		if (saved->count == MAX_STATE_RECORDS || rest_bytes < sizeof(*record) ||
		    rest_bytes < record_bytes(record->size_bytes) || !name_is_valid(record))
			return fail(
				err, EBADMSG,
				"the snapshot's machine state is malformed; take the snapshot again");
		saved->records[saved->count] = record;
		saved->used[saved->count] = false;
		offset += record_bytes(record->size_bytes);
	}
	return 0;
}

/* Returns saved->count if there is none. */
static size_t find(const struct saved_state *saved, const char *name, unsigned int instance)
{
	size_t i = 0;

	while (i < saved->count && (saved->records[i]->instance != instance ||
				    strcmp(saved->records[i]->name, name) != 0))
		i++;
	return i;
}

bool state_has(const struct saved_state *saved, const char *name, unsigned int instance)
{
	return find(saved, name, instance) < saved->count;
}

void *state_get_array(struct saved_state *saved, const char *name, unsigned int instance,
		      size_t entry_bytes, size_t max_count, size_t *count, struct error *err)
{
	size_t i = find(saved, name, instance);
	size_t size_bytes = i < saved->count ? saved->records[i]->size_bytes : 0;

	*count = size_bytes / entry_bytes;
	if (size_bytes % entry_bytes || !*count || *count > max_count) {
		(void)fail_state(err, name);
		return NULL;
	}
	saved->used[i] = true;
	return saved->records[i]->payload;
}

void *state_get(struct saved_state *saved, const char *name, unsigned int instance,
		size_t size_bytes, struct error *err)
{
	size_t count;

	return state_get_array(saved, name, instance, size_bytes, 1, &count, err);
}

int state_check_all_used(const struct saved_state *saved, struct error *err)
{
	for (size_t i = 0; i < saved->count; i++) {
		if (!saved->used[i])
			return fail(
				err, ENOTSUP,
				"the snapshot has state for '%s', which this thaw does not know; use a newer thaw",
				saved->records[i]->name);
	}
	return 0;
}
