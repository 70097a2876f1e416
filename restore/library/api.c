/* The public interface of <thaw/pager.h>. */
#include <inttypes.h>
#include <stdlib.h>
#include <thaw/pager.h>

#include "restore/pager/unshare.h"
#include "restore/share/fill.h"
#include "restore/tracking/pagemap.h"
#include "snapshot-format/library/api.h"

struct thaw_pager {
	struct pager *pager;
	struct hot_set hot;
	enum memory_kind kind;
	struct share *share;
	void (*on_failure)(void *context, const struct thaw_error *error);
	void *context;
};

struct thaw_client {
	struct pager_client *client;
	struct lazy_memory memory; /* only if we mapped it */
};

int thaw_cache_fill(struct thaw_snapshot *snapshot, struct thaw_error *error)
{
	struct fill_totals totals;
	struct error err;
	int result = share_fill(snapshot->pages, NULL, &totals, &err);

	if (!result && totals.damaged_pages)
		result = fail(&err, EBADMSG,
			      "%s has %" PRIu64
			      " damaged pages, which stay poisoned; use another copy",
			      snapshot->pages->name, totals.damaged_pages);
	return api_result(result, &err, error);
}

struct thaw_pager *thaw_pager_new(struct thaw_snapshot *snapshot, enum thaw_memory memory,
				  struct thaw_error *error)
{
	static const enum memory_kind kinds[] = {
		[THAW_MEMORY_PRIVATE] = MEMORY_PRIVATE,
		[THAW_MEMORY_SHARED] = MEMORY_SHARED,
		[THAW_MEMORY_HUGE] = MEMORY_HUGE,
	};
	struct error err;
	struct thaw_pager *pager = allocate(sizeof(*pager), &err);

	if (memory >= ARRAY_SIZE(kinds)) {
		error_set(&err, EINVAL, "%d is no kind of memory", memory);
	} else if (pager &&
		   (!snapshot->file || !snapshot_read_hot_set(snapshot->file, &pager->hot, &err))) {
		pager->kind = kinds[memory];
		if (pager->kind == MEMORY_SHARED)
			pager->share = share_open(snapshot->pages, false, &err);
		if (pager->share || pager->kind != MEMORY_SHARED)
			pager->pager =
				pager_create(pager->share ? &pager->share->pages : snapshot->pages,
					     &pager->hot, &err);
	}
	if (pager && pager->pager)
		return pager;
	thaw_pager_free(pager);
	api_result(-1, &err, error);
	return NULL;
}

void thaw_pager_free(struct thaw_pager *pager)
{
	if (!pager)
		return;
	if (pager->pager) {
		pager_load_everything(pager->pager);
		pager_wait_for_adopted(pager->pager);
	}
	pager_destroy(pager->pager);
	share_put(pager->share);
	hot_set_free(&pager->hot);
	free(pager);
}

void thaw_pager_on_failure(struct thaw_pager *pager,
			   void (*handler)(void *context, const struct thaw_error *error),
			   void *context)
{
	pager->on_failure = handler;
	pager->context = context;
}

static void on_failed(void *context, const struct space_state *state, const struct error *err)
{
	const struct thaw_pager *pager = context;
	struct thaw_error error;

	api_result(-1, err, &error);
	if (pager->on_failure)
		pager->on_failure(pager->context, &error);
}

static int configure(struct thaw_pager *pager, enum thaw_mode mode, struct client_config *config,
		     struct error *err)
{
	static const enum prefetch prefetch[] = {
		[THAW_PREFETCH_HOT] = PREFETCH_HOT,
		[THAW_PREFETCH_ALL] = PREFETCH_ALL,
		[THAW_PREFETCH_NONE] = PREFETCH_NONE,
		[THAW_RECORD] = PREFETCH_NONE,
	};

	if (mode >= ARRAY_SIZE(prefetch))
		return fail(err, EINVAL, "%d is no mode of the pager", mode);
	*config = (struct client_config){
		.prefetch = prefetch[mode],
		.record = mode == THAW_RECORD,
		.hooks = { .failed = on_failed, .context = pager },
	};
	return 0;
}

/* A trace needs the first touch of every page, so it gets copies even of pages that are shared. */
static int map(struct thaw_pager *pager, struct client_config config, struct lazy_memory *memory,
	       struct error *err)
{
	struct share *share = config.record ? NULL : pager->share;
	enum memory_kind kind = pager->share && !share ? MEMORY_PRIVATE : pager->kind;
	uint64_t features = UFFD_FEATURE_EVENT_REMOVE;

	if (config.record && kind == MEMORY_PRIVATE)
		features |= UFFD_FEATURE_PAGEFAULT_FLAG_WP | UFFD_FEATURE_WP_ASYNC;
	config.owner_drops = true;
	if (lazy_memory_start(memory, pager->pager, kind, share, features, config, err))
		return -1;
	if (config.prefetch == PREFETCH_NONE)
		return 0;
	return unshare_hot_set(memory, &pager->hot, unshare_limit_pages(memory), err);
}

struct thaw_client *thaw_pager_map(struct thaw_pager *pager, enum thaw_mode mode, void **memory,
				   struct thaw_error *error)
{
	struct error err;
	struct thaw_client *client = allocate(sizeof(*client), &err);
	struct client_config config;

	if (!client || configure(pager, mode, &config, &err) ||
	    map(pager, config, &client->memory, &err)) {
		thaw_client_free(client);
		api_result(-1, &err, error);
		return NULL;
	}
	client->client = client->memory.client;
	*memory = client->memory.host;
	return client;
}

struct thaw_client *thaw_pager_attach(struct thaw_pager *pager, int uffd,
				      const struct thaw_region *regions, size_t region_count,
				      enum thaw_mode mode, struct thaw_error *error)
{
	struct error err;
	size_t count = MIN(region_count, MAX_REGIONS); /* more are refused unread */
	struct region *own = allocate(count * sizeof(*own), &err);
	struct thaw_client *client = own ? allocate(sizeof(*client), &err) : NULL;
	struct client_config config;
	struct uffd adopted;

	for (size_t i = 0; own && i < count; i++)
		own[i] = (struct region){ regions[i].address, regions[i].first_page,
					  regions[i].page_count, regions[i].huge };
	if (client && !uffd_adopt(&adopted, uffd, &err) && !configure(pager, mode, &config, &err))
		client->client =
			pager_attach(pager->pager, &adopted, own, region_count, &config, &err);
	if (client && !client->client) {
		free(client);
		client = NULL;
	}
	free(own);
	api_result(!client, &err, error);
	return client;
}

int thaw_client_load_all(struct thaw_client *client, struct thaw_error *error)
{
	struct error err;

	return api_result(pager_wait_until_loaded(client->client, &err), &err, error);
}

void thaw_client_free(struct thaw_client *client)
{
	if (!client)
		return;
	if (client->memory.host)
		lazy_memory_free(&client->memory);
	else
		pager_detach(client->client);
	free(client);
}

uint64_t thaw_client_count(struct thaw_client *client, enum thaw_counter counter)
{
	const struct counters *counters = &pager_client_state(client->client)->counters;
	const uint64_t counts[] = {
		[THAW_DEMAND_FAULTS] = counters->demand_faults,
		[THAW_PAGES_COPIED] = counters->pages_copied,
		[THAW_PAGES_ZEROED] = counters->pages_zeroed,
		[THAW_PAGES_POISONED] = counters->pages_poisoned,
		[THAW_PAGES_PREFETCHED] = counters->pages_prefetched,
		[THAW_PAGES_SHARED] =
			lazy_memory_count_direct(&client->memory) + counters->pages_shared,
	};

	return counter < ARRAY_SIZE(counts) ? counts[counter] : 0;
}

/* A page that is read and then written faults only once. */
static int add_later_writes(const struct lazy_memory *memory, struct trace *trace,
			    struct error *err)
{
	struct page_set written;
	int result;

	if (!memory->uffd.protects)
		return 0;
	if (page_set_init(&written, memory->size_bytes / PAGE_BYTES, err))
		return -1;
	result = pagemap_find_unprotected(memory, &written, err);
	for (size_t i = 0; i < trace_length(trace); i++)
		trace_entry(trace, i)->written |=
			page_set_has(&written, trace_entry(trace, i)->page);
	page_set_free(&written);
	return result;
}

int thaw_client_write_trace(struct thaw_client *client, const char *path, struct thaw_error *error)
{
	struct trace trace = { 0 };
	struct error err;
	struct output *output = output_create(path, &err);
	int result = 0;

	if (!output ||
	    space_state_copy_trace(pager_client_state(client->client), &trace, NULL, &err) ||
	    add_later_writes(&client->memory, &trace, &err) || trace_write(&trace, output, &err))
		result = -1;
	output_close(output);
	trace_free(&trace);
	return api_result(result, &err, error);
}
