/*
 * All that the first instruction needs is at the two ends of a snapshot: the metadata at the back,
 * and at the front the hot pages that were touched first. Neither needs the size, so both go at
 * once.
 */
#include "snapshot-format/storage/identify.h"

#include <string.h>

#include "snapshot-format/base/checksum.h"

#define FRONT_BYTES (2 * CHUNK_BYTES)
#define BACK_BYTES  (4 * CHUNK_BYTES)

/* The chunk, under the key of a name, that has the key of what was last seen there. */
#define LAST_SEEN 0

struct front {
	struct object *object;
	struct sample *sample;
	int result;
};

static void fetch_front(void *argument)
{
	struct front *front = argument;
	struct error ignored;

	front->result = object_sample(front->object, 0, FRONT_BYTES, front->sample, &ignored);
}

static int fetch_both_ends(struct object *object, struct sample edges[2], struct error *err)
{
	struct front front = { object, &edges[0], -1 };
	struct thread thread;
	int result;

	thread_start(&thread, "fetch", fetch_front, &front, err);
	result = object_sample(object, FROM_THE_END, BACK_BYTES, &edges[1], err);
	if (result)
		object->http.abandoned = true;
	thread_join(&thread);
	if (front.result ||
	    memcmp(&edges[0].version, &edges[1].version, sizeof(edges->version)) != 0)
		edges[0].bytes.size_bytes = 0;
	return result;
}

/* The name keeps an object from passing for one elsewhere. A raw image's query may be its name. */
static uint64_t pin(struct object *object, const struct sample *end, uint64_t name_key)
{
	object_pin(object, end);
	return checksum_of(
		name_key, object->size_bytes, object->seal, object->sealed ? 0 : object->tag,
		object->sealed ? 0 : checksum(object->http.url, strlen(object->http.url)));
}

int object_identify(struct object *object, struct store *store, uint64_t *key,
		    struct sample edges[2], struct error *err)
{
	char address[URL_BYTES];
	uint64_t name_key, seen;

	url_name(object->http.url, address);
	name_key = checksum(address, strlen(address));
	/* Even what is all in the store is asked about, so that access can be taken away. */
	if (store_get(store, name_key, LAST_SEEN, &seen, sizeof(seen))) {
		if (object_sample(object, FROM_THE_END, SEAL_BYTES, &edges[1], err))
			return -1;
		*key = pin(object, &edges[1], name_key);
		if (*key == seen)
			return 0;
	}
	if (fetch_both_ends(object, edges, err))
		return -1;
	*key = pin(object, &edges[1], name_key);
	/* A blob of a registry is named for its bytes, and so cannot change. */
	if (!object->sealed && !object->tag && !object->http.login)
		return fail(
			err, ENOTSUP,
			"%s is not a whole snapshot, and has no ETag to tell if it changes; download it",
			object->http.name);
	store_put(store, name_key, LAST_SEEN, key, sizeof(*key));
	return 0;
}
