/*
 * An object on a server as a byte source. docs/remote.md says how it behaves.
 *
 * The object is handled in chunks. One is looked for among the few in memory, then in the store,
 * and only then fetched. Whoever fetches a chunk marks it first, so that others wait and do not ask
 * for it again, and hands over each as soon as it is whole, so that they need not wait for a long
 * request.
 */
#include <stdlib.h>
#include <string.h>

#include "snapshot-format/base/window.h"
#include "snapshot-format/storage/bytes.h"
#include "snapshot-format/storage/identify.h"

#define MAX_OBJECT_BYTES (8192 * GIB)

#define KEPT_CHUNKS 16
#define FETCHERS    6
#define MAX_JOBS    256

/* A miss brings the aligned group that it is in. */
#define MISS_CHUNKS 2

/* A range that will be needed is fetched in this many pieces, unless they would be smaller. */
#define HINT_PIECES	 8
#define MIN_PIECE_CHUNKS 16

/* Reads that go on in order are read ahead of, in steps, by as far as they have come. */
#define STEP_CHUNKS	 4
#define MAX_AHEAD_CHUNKS 64

struct span {
	uint64_t first, end;
};

struct remote {
	/* Fixed once it is open, or safe for any thread in themselves. */
	struct byte_source source;
	struct object object;
	struct store store;
	uint64_t chunk_count;
	struct page_set read, hinted; /* of chunks, like the next */

	/* Under the lock. */
	pthread_mutex_t lock;
	pthread_cond_t arrived, queued;
	struct page_set fetching;
	struct kept {
		uint64_t chunk, used; /* unused while that is 0 */
		uint8_t *bytes;
	} kept[KEPT_CHUNKS];
	uint64_t uses;
	struct span jobs[MAX_JOBS]; /* a ring */
	size_t job_head, job_tail;
	struct thread fetchers[FETCHERS];
	unsigned int fetcher_count, idle_fetchers;

	char location[];
};

static struct remote *to_remote(struct byte_source *source)
{
	return container_of(source, struct remote, source);
}

static size_t chunk_bytes(const struct remote *remote, uint64_t chunk)
{
	return MIN(remote->source.size_bytes - chunk * CHUNK_BYTES, CHUNK_BYTES);
}

/* With the lock. Returns its place, or else the one that was used longest ago. */
static struct kept *find_kept(struct remote *remote, uint64_t chunk, bool *found)
{
	struct kept *oldest = remote->kept;

	for (struct kept *kept = remote->kept; kept < remote->kept + KEPT_CHUNKS; kept++) {
		*found = kept->used && kept->chunk == chunk;
		if (*found)
			return kept;
		oldest = kept->used < oldest->used ? kept : oldest;
	}
	return oldest;
}

/* Swaps a buffer that holds a chunk for one that is spare, or for NULL. */
static void keep(struct remote *remote, uint64_t chunk, uint8_t **bytes)
{
	struct kept *kept;
	uint8_t *spare;
	bool found;

	pthread_mutex_lock(&remote->lock);
	kept = find_kept(remote, chunk, &found);
	spare = kept->bytes;
	*kept = (struct kept){ chunk, ++remote->uses, *bytes };
	*bytes = spare;
	pthread_mutex_unlock(&remote->lock);
}

/* A run of chunks that is on its way. */
struct delivery {
	struct remote *remote;
	struct span span; /* what is still to come */
	bool wanted;	  /* now, so it is kept in memory too */
	bool starved;	  /* of memory, so the rest is lost */
	uint8_t *bytes;
	size_t size_bytes;
};

static void let_go(struct remote *remote, struct span span)
{
	pthread_mutex_lock(&remote->lock);
	for_each_window(window, span.first, span.end)
		page_set_remove(&remote->fetching, window,
				window_mask(window, span.first, span.end));
	pthread_mutex_unlock(&remote->lock);
	pthread_cond_broadcast(&remote->arrived);
}

static void deliver(void *context, const uint8_t *data, size_t size_bytes)
{
	struct delivery *delivery = context;
	struct remote *remote = delivery->remote;

	while (size_bytes && !delivery->starved) {
		uint64_t chunk = delivery->span.first;
		size_t part_bytes =
			MIN(size_bytes, chunk_bytes(remote, chunk) - delivery->size_bytes);

		delivery->bytes = delivery->bytes ?: malloc(CHUNK_BYTES);
		delivery->starved = !delivery->bytes;
		if (delivery->starved)
			return;
		memcpy(delivery->bytes + delivery->size_bytes, data, part_bytes);
		data += part_bytes;
		size_bytes -= part_bytes;
		delivery->size_bytes += part_bytes;
		if (delivery->size_bytes < chunk_bytes(remote, chunk))
			return;
		if (!store_put(&remote->store, remote->source.key, chunk, delivery->bytes,
			       delivery->size_bytes) ||
		    delivery->wanted)
			keep(remote, chunk, &delivery->bytes);
		let_go(remote, (struct span){ chunk, chunk + 1 });
		delivery->span.first++;
		delivery->size_bytes = 0;
	}
}

/* The chunks have been marked. */
static int fetch(struct remote *remote, struct span span, bool wanted, struct error *err)
{
	struct delivery delivery = { remote, span, .wanted = wanted };
	uint64_t offset = span.first * CHUNK_BYTES;
	int result = object_fetch(&remote->object, offset,
				  MIN(span.end * CHUNK_BYTES, remote->source.size_bytes) - offset,
				  deliver, &delivery, err);

	let_go(remote, delivery.span);
	free(delivery.bytes);
	return delivery.starved ? fail(err, ENOMEM, "there is no memory to read %s into",
				       remote->source.name) :
				  result;
}

/* With the lock. */
static bool claim(struct remote *remote, uint64_t chunk)
{
	return chunk < remote->chunk_count && !page_set_has(&remote->fetching, chunk) &&
	       !store_has(&remote->store, remote->source.key, chunk) &&
	       page_set_add(&remote->fetching, page_window(chunk), page_bit(chunk));
}

/* A guess that fails is dropped. Whoever needs those chunks finds out why. */
static void fetch_ahead(void *argument)
{
	struct remote *remote = argument;
	struct error ignored;

	pthread_mutex_lock(&remote->lock);
	while (!remote->object.http.abandoned) {
		struct span *job = &remote->jobs[remote->job_head % MAX_JOBS], run;

		if (remote->job_head == remote->job_tail) {
			remote->idle_fetchers++;
			pthread_cond_wait(&remote->queued, &remote->lock);
			continue;
		}
		for (run = (struct span){ job->first, job->first };
		     run.end < job->end && claim(remote, run.end);)
			run.end++;
		job->first = MAX(run.end, job->first + 1);
		remote->job_head += job->first >= job->end;
		pthread_mutex_unlock(&remote->lock);
		if (run.end > run.first)
			fetch(remote, run, false, &ignored);
		pthread_mutex_lock(&remote->lock);
	}
	pthread_mutex_unlock(&remote->lock);
}

static void enqueue(struct remote *remote, struct span span)
{
	struct error ignored;

	span.end = MIN(span.end, remote->chunk_count);
	pthread_mutex_lock(&remote->lock);
	if (span.first < span.end && remote->job_tail - remote->job_head < MAX_JOBS &&
	    !remote->object.http.abandoned) {
		remote->jobs[remote->job_tail++ % MAX_JOBS] = span;
		if (remote->idle_fetchers)
			remote->idle_fetchers--;
		else if (remote->fetcher_count < FETCHERS)
			remote->fetcher_count +=
				!thread_start(&remote->fetchers[remote->fetcher_count], "fetch",
					      fetch_ahead, remote, &ignored);
		pthread_cond_signal(&remote->queued);
	}
	pthread_mutex_unlock(&remote->lock);
}

/* It is no use to fetch more than will stay until it is wanted. */
static uint64_t most_ahead(const struct remote *remote)
{
	return store_capacity_bytes(&remote->store) / CHUNK_BYTES / 2;
}

static void remote_will_need(struct byte_source *source, uint64_t offset, uint64_t size_bytes)
{
	struct remote *remote = to_remote(source);
	uint64_t first = offset / CHUNK_BYTES,
		 end = MIN(howmany(offset + size_bytes, CHUNK_BYTES), first + most_ahead(remote));
	uint64_t piece = MAX(howmany(end - first, HINT_PIECES), MIN_PIECE_CHUNKS);

	page_set_add_range(&remote->hinted, first, end);
	for (; size_bytes && first < end; first += piece)
		enqueue(remote, (struct span){ first, MIN(first + piece, end) });
}

static void read_ahead(struct remote *remote, uint64_t chunk)
{
	uint64_t behind = 0;

	if (page_set_has(&remote->hinted, chunk) ||
	    !page_set_add(&remote->read, page_window(chunk), page_bit(chunk)) ||
	    chunk % STEP_CHUNKS)
		return;
	while (behind < MIN(chunk, MIN(MAX_AHEAD_CHUNKS, most_ahead(remote))) &&
	       page_set_has(&remote->read, chunk - behind - 1))
		behind++;
	if (behind >= STEP_CHUNKS)
		enqueue(remote, (struct span){ chunk + 1, chunk + 1 + behind });
}

/* With the lock, which it drops meanwhile. By the end the chunk may have been pushed out again. */
static int load(struct remote *remote, uint64_t chunk, struct error *err)
{
	struct span span = { chunk, chunk + 1 };
	uint8_t *bytes = malloc(CHUNK_BYTES);
	bool stored;
	int result = 0;

	if (!bytes)
		return fail_errno(err, "cannot read %s", remote->source.name);
	page_set_add_range(&remote->fetching, chunk, chunk + 1);
	pthread_mutex_unlock(&remote->lock);
	stored = store_get(&remote->store, remote->source.key, chunk, bytes,
			   chunk_bytes(remote, chunk));
	if (stored) {
		keep(remote, chunk, &bytes);
		let_go(remote, span);
	} else {
		pthread_mutex_lock(&remote->lock);
		while (span.first % MISS_CHUNKS && claim(remote, span.first - 1))
			span.first--;
		while (span.end % MISS_CHUNKS && claim(remote, span.end))
			span.end++;
		pthread_mutex_unlock(&remote->lock);
		result = fetch(remote, span, true, err);
	}
	free(bytes);
	pthread_mutex_lock(&remote->lock);
	return result;
}

static int read_chunk(struct remote *remote, uint64_t offset, uint8_t *data, size_t size_bytes,
		      struct error *err)
{
	uint64_t chunk = offset / CHUNK_BYTES;
	bool found = false;
	int result = 0;

	read_ahead(remote, chunk);
	pthread_mutex_lock(&remote->lock);
	while (!found && !result) {
		struct kept *kept = find_kept(remote, chunk, &found);

		if (found) {
			memcpy(data, kept->bytes + offset % CHUNK_BYTES, size_bytes);
			kept->used = ++remote->uses;
		} else if (page_set_has(&remote->fetching, chunk)) {
			pthread_cond_wait(&remote->arrived, &remote->lock);
		} else {
			result = load(remote, chunk, err);
		}
	}
	pthread_mutex_unlock(&remote->lock);
	return result;
}

/* All has been tried, so the pager is not to try again. Nor may it take this for damage. */
static int give_up(struct error *err)
{
	err->code = ENODATA;
	return -1;
}

static int remote_read(struct byte_source *source, void *data, size_t size_bytes, uint64_t offset,
		       struct error *err)
{
	if (!range_fits(offset, size_bytes, source->size_bytes))
		return fail(err, ENODATA, "%s is too short; upload it again", source->name);
	for (size_t done = 0, part_bytes; done < size_bytes; done += part_bytes) {
		part_bytes = MIN(size_bytes - done, CHUNK_BYTES - (offset + done) % CHUNK_BYTES);
		if (read_chunk(to_remote(source), offset + done, (uint8_t *)data + done, part_bytes,
			       err))
			return give_up(err);
	}
	return 0;
}

static void fill_in(void *context, const uint8_t *data, size_t size_bytes)
{
	uint8_t **next = context;

	*next = mempcpy(*next, data, size_bytes);
}

/* The damage may be from the way here, or these are bytes of a new object with the old tag. */
static int remote_read_again(struct byte_source *source, void *data, size_t size_bytes,
			     uint64_t offset, struct error *err)
{
	struct span span = { offset / CHUNK_BYTES, howmany(offset + size_bytes, CHUNK_BYTES) };
	struct remote *remote = to_remote(source);
	uint8_t *next = data;

	pthread_mutex_lock(&remote->lock);
	for (uint64_t chunk = span.first; chunk < span.end; chunk++) {
		bool found = false;
		struct kept *kept = find_kept(remote, chunk, &found);

		kept->used = found ? 0 : kept->used;
		store_drop(&remote->store, source->key, chunk);
	}
	pthread_mutex_unlock(&remote->lock);
	return object_fetch(&remote->object, offset, size_bytes, fill_in, &next, err) ||
			       object_confirm(&remote->object, err) ?
		       give_up(err) :
		       1;
}

static void remote_abandon(struct byte_source *source)
{
	struct remote *remote = to_remote(source);

	pthread_mutex_lock(&remote->lock);
	remote->object.http.abandoned = true;
	pthread_mutex_unlock(&remote->lock);
	pthread_cond_broadcast(&remote->queued);
}

static void remote_close(struct byte_source *source)
{
	struct remote *remote = to_remote(source);

	remote_abandon(source);
	while (remote->fetcher_count)
		thread_join(&remote->fetchers[--remote->fetcher_count]);
	for (size_t i = 0; i < KEPT_CHUNKS; i++)
		free(remote->kept[i].bytes);
	page_set_free(&remote->read);
	page_set_free(&remote->hinted);
	page_set_free(&remote->fetching);
	object_close(&remote->object);
	store_close(&remote->store);
	free(remote);
}

static const struct byte_source_ops remote_ops = {
	.read = remote_read,
	.read_again = remote_read_again,
	.will_need = remote_will_need,
	.abandon = remote_abandon,
	.close = remote_close,
};

static int set_up(struct remote *remote, struct error *err)
{
	struct sample edges[2] = { 0 };
	int result = store_open(&remote->store, err);

	if (!result)
		result = object_open(&remote->object, remote->location, err);
	if (!result)
		result = object_identify(&remote->object, &remote->store, &remote->source.key,
					 edges, err);

	remote->source.size_bytes = remote->object.size_bytes;
	remote->chunk_count = howmany(remote->source.size_bytes, CHUNK_BYTES);
	if (!result && remote->source.size_bytes > MAX_OBJECT_BYTES)
		result = fail(err, EFBIG,
			      "%s is said to be over 8 TiB, which no snapshot is; check the URL",
			      remote->source.name);
	if (!result)
		result = page_set_init(&remote->read, remote->chunk_count, err);
	if (!result)
		result = page_set_init(&remote->hinted, remote->chunk_count, err);
	if (!result)
		result = page_set_init(&remote->fetching, remote->chunk_count, err);
	for (struct sample *edge = edges; edge < edges + ARRAY_SIZE(edges); edge++) {
		uint64_t first = howmany(edge->offset, CHUNK_BYTES),
			 skip_bytes = first * CHUNK_BYTES - edge->offset;
		struct delivery delivery = { remote, { first, first }, .wanted = true };

		if (!result && skip_bytes < edge->bytes.size_bytes)
			deliver(&delivery, edge->bytes.data + skip_bytes,
				edge->bytes.size_bytes - skip_bytes);
		free(delivery.bytes);
		buffer_free(&edge->bytes);
	}
	return result;
}

struct byte_source *bytes_from_url(const char *location, struct login *login, struct error *err)
{
	struct remote *remote = allocate(sizeof(*remote) + strlen(location) + 1, err);

	if (!remote)
		return NULL;
	stpcpy(remote->location, location);
	remote->object.http.login = login;
	remote->source = (struct byte_source){ .ops = &remote_ops,
					       .name = remote->object.http.name,
					       .location = remote->location,
					       .hole_unit_bytes = PAGE_BYTES };
	pthread_mutex_init(&remote->lock, NULL);
	pthread_cond_init(&remote->arrived, NULL);
	pthread_cond_init(&remote->queued, NULL);
	if (!set_up(remote, err))
		return &remote->source;
	remote_close(&remote->source);
	return NULL;
}
