#include "snapshot-format/storage/object.h"

#include <poll.h>
#include <stdlib.h>
#include <string.h>

#include "snapshot-format/base/checksum.h"
#include "snapshot-format/base/magic.h"

#define DEFAULT_PATIENCE_S 60
#define MAX_PATIENCE_S	   86400

/* A server that has never answered is more likely a slip of the keyboard than an outage. */
#define FIRST_PATIENCE_S 2

#define FIRST_DELAY_MS 20
#define MAX_DELAY_MS   2000
#define NAP_MS	       20

#define MIN_PROGRESS_BYTES (16 * KIB)
#define MAX_SIZE_TRIES	   4

struct retry {
	uint64_t start_ns; /* of the first try since any progress */
	uint64_t delay_ms;
};

int object_open(struct object *object, const char *location, struct error *err)
{
	const char *text = variable("THAW_RETRY_LIMIT");
	uint64_t patience_s = DEFAULT_PATIENCE_S;

	if (text && (!parse_number(text, &patience_s) || patience_s > MAX_PATIENCE_S))
		return fail(err, EINVAL,
			    "THAW_RETRY_LIMIT is whole seconds, up to %d, and not '%s'",
			    MAX_PATIENCE_S, text);
	object->patience_s = patience_s;
	return http_open(&object->http, location, err);
}

void object_close(struct object *object)
{
	http_close(&object->http);
}

static struct retry first_try(void)
{
	return (struct retry){ monotonic_ns(), FIRST_DELAY_MS };
}

/* After a failure: waits for the next try, or fails for good. */
static int back_off(struct object *object, struct retry *retry, unsigned int retry_after_s,
		    struct error *err)
{
	bool stranger = !object->reached && err->code == EHOSTUNREACH;
	unsigned int patience_s =
		stranger ? MIN(object->patience_s, FIRST_PATIENCE_S) : object->patience_s;
	uint64_t now_ns = monotonic_ns(), deadline_ns = retry->start_ns + patience_s * NS_PER_S,
		 until_ns;
	struct error cause = *err;

	/* A guest that is under way waits for a new token. */
	if (cause.code == EKEYEXPIRED ? !object->reached || now_ns >= deadline_ns :
					cause.code != EAGAIN && cause.code != EHOSTUNREACH)
		return -1;
	if (stranger && now_ns >= deadline_ns)
		return fail(err, EHOSTUNREACH,
			    "cannot reach the server of %s (%s); check the URL and the network",
			    object->http.name, cause.message);
	if (now_ns >= deadline_ns)
		return fail(
			err, ETIMEDOUT,
			"%s could not be read for %u seconds, which is the THAW_RETRY_LIMIT (%s); try again when its server is back",
			object->http.name, patience_s, cause.message);
	/* The clock's low bits spread the hosts that all failed at once. */
	until_ns = now_ns + MAX(retry_after_s * NS_PER_S,
				(retry->delay_ms / 2 + now_ns % (retry->delay_ms / 2)) * NS_PER_MS);
	retry->delay_ms = MIN(2 * retry->delay_ms, MAX_DELAY_MS);
	while (monotonic_ns() < MIN(until_ns, deadline_ns) && !object->http.abandoned)
		poll(NULL, 0, NAP_MS);
	return 0;
}

struct sampling {
	struct range_request request;
	struct buffer *bytes;
};

static int take_sample(struct range_request *request, const void *data, size_t size_bytes,
		       struct error *err)
{
	return buffer_append(container_of(request, struct sampling, request)->bytes, data,
			     size_bytes, err);
}

static int sample_range(struct object *object, uint64_t offset, uint64_t size_bytes,
			struct sample *sample, struct error *err)
{
	struct sampling sampling = { { offset, size_bytes, .take = take_sample }, &sample->bytes };
	struct retry retry = first_try();

	for (sample->bytes.size_bytes = 0; http_get(&object->http, &sampling.request, err);
	     sample->bytes.size_bytes = 0) {
		if (back_off(object, &retry, sampling.request.retry_after_s, err))
			return -1;
	}
	object->reached = true;
	sample->offset = sampling.request.next_offset - sample->bytes.size_bytes;
	sample->version = sampling.request.version;
	return 0;
}

/* Any answer gives the size, and so where the end is, until the object is replaced. */
static int sample_end_by_size(struct object *object, uint64_t size_bytes, struct sample *sample,
			      struct error *err)
{
	uint64_t whole_bytes = 1;

	for (int tries = 0; tries < MAX_SIZE_TRIES; tries++) {
		uint64_t part_bytes = MIN(size_bytes, whole_bytes);

		if (sample_range(object, whole_bytes - part_bytes, part_bytes, sample, err))
			return -1;
		object->no_suffixes = true;
		if (sample->version.size_bytes == whole_bytes)
			return 0;
		whole_bytes = sample->version.size_bytes;
	}
	return fail(err, ESTALE, "%s keeps changing its size; try again when it has been uploaded",
		    object->http.name);
}

/* A server that takes no range from the end refuses it, ignores it, or sends another. */
int object_sample(struct object *object, uint64_t offset, uint64_t size_bytes,
		  struct sample *sample, struct error *err)
{
	if (offset != FROM_THE_END || !object->no_suffixes) {
		if (!sample_range(object, offset, size_bytes, sample, err))
			return 0;
		if (offset != FROM_THE_END ||
		    (err->code != ENOTSUP && err->code != ERANGE && err->code != EPROTO))
			return -1;
	}
	return sample_end_by_size(object, size_bytes, sample, err);
}

static uint64_t seal_of(const struct sample *end)
{
	size_t size_bytes = MIN(end->bytes.size_bytes, SEAL_BYTES);

	return checksum(end->bytes.data + end->bytes.size_bytes - size_bytes, size_bytes);
}

void object_pin(struct object *object, const struct sample *end)
{
	object->size_bytes = end->version.size_bytes;
	object->tag = end->version.tag;
	object->seal = seal_of(end);
	object->tags_vary = object->http.login; /* a blob is named for its bytes */
	object->sealed = end->bytes.size_bytes >= SEAL_BYTES &&
			 !memcmp(end->bytes.data + end->bytes.size_bytes - SEAL_BYTES, FOOTER_MAGIC,
				 MAGIC_BYTES);
}

/*
 * A tag alone may change because the same bytes were uploaded again, or come from another node.
 * From then on a snapshot is guarded by its checksums, and whatever fails one brings us back here.
 */
int object_confirm(struct object *object, struct error *err)
{
	struct sample end = { 0 };
	int result = object_sample(object, FROM_THE_END, SEAL_BYTES, &end, err);

	if (!result &&
	    (end.version.size_bytes != object->size_bytes || seal_of(&end) != object->seal ||
	     (end.version.tag != object->tag && !object->sealed)))
		result = fail(
			err, ESTALE,
			"%s was replaced while it was in use; give each snapshot a name of its own",
			object->http.name);
	if (!result && object->sealed)
		object->tags_vary = true;
	buffer_free(&end.bytes);
	return result;
}

struct fetching {
	struct range_request request;
	struct object *object;
	void (*take)(void *context, const uint8_t *data, size_t size_bytes);
	void *context;
	uint64_t done_bytes;
};

static int take_fetched(struct range_request *request, const void *data, size_t size_bytes,
			struct error *err)
{
	struct fetching *fetching = container_of(request, struct fetching, request);

	if (request->version.size_bytes != fetching->object->size_bytes ||
	    (request->version.tag != fetching->object->tag && !fetching->object->tags_vary))
		return fail(err, ESTALE, "the server keeps changing its ETag");
	fetching->take(fetching->context, data, size_bytes);
	fetching->done_bytes += size_bytes;
	return 0;
}

int object_fetch(struct object *object, uint64_t offset, uint64_t size_bytes,
		 void (*take)(void *context, const uint8_t *data, size_t size_bytes), void *context,
		 struct error *err)
{
	struct fetching fetching = { .object = object, .take = take, .context = context };
	struct retry retry = first_try();
	struct error other;

	for (uint64_t before = 0; fetching.done_bytes < size_bytes; before = fetching.done_bytes) {
		fetching.request = (struct range_request){ offset + before, size_bytes - before,
							   .take = take_fetched };
		if (!http_get(&object->http, &fetching.request, err))
			continue;
		if (err->code == ESTALE || err->code == ERANGE) {
			if (object_confirm(object, &other)) {
				*err = other;
				return -1;
			}
			err->code = EAGAIN;
		}
		/* A trickle is no progress: it would never end. */
		if (fetching.done_bytes - before >= MIN_PROGRESS_BYTES)
			retry = first_try();
		if (back_off(object, &retry, fetching.request.retry_after_s, err))
			return -1;
	}
	return 0;
}

int object_call(const char *url, struct login *login, struct http_call *call, bool is_once,
		struct error *err)
{
	struct object *object = allocate(sizeof(*object), err);
	struct retry retry = first_try();
	int result;

	if (!object)
		return -1;
	object->http.login = login;
	object->reached = login && login->has_reached;
	result = object_open(object, url, err);
	while (!result && http_call(&object->http, call, err))
		result = is_once ? -1 : back_off(object, &retry, call->retry_after_s, err);
	object_close(object);
	free(object);
	return result;
}
