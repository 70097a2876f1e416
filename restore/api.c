/* The public interface of <thaw/pager.h>. */
#include <stdlib.h>
#include <sys/mman.h>
#include <thaw/pager.h>

#include "restore/pager.h"
#include "snapshot-format/api.h"

struct thaw_pager {
	struct pager *pager;
	struct hot_set hot;
	uint64_t page_count;
	void (*on_failure)(void *context, const struct thaw_error *error);
	void *context;
};

struct thaw_client {
	struct pager_client *client;
	/* Only for memory that we mapped. */
	void *memory;
	size_t size_bytes;
	struct uffd uffd;
	struct fence fence;
};

struct thaw_pager *thaw_pager_new(struct thaw_snapshot *snapshot, struct thaw_error *error)
{
	struct error err;
	struct thaw_pager *pager = allocate(sizeof(*pager), &err);

	if (pager && (!snapshot->file || !snapshot_read_hot_set(snapshot->file, &pager->hot, &err)))
		pager->pager = pager_create(snapshot->pages, &pager->hot, &err);
	if (api_result(!pager || !pager->pager, &err, error)) {
		thaw_pager_free(pager);
		return NULL;
	}
	pager->page_count = snapshot->pages->page_count;
	return pager;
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

static void on_failed(void *context, const struct ledger *ledger, const struct error *err)
{
	const struct thaw_pager *pager = context;
	struct thaw_error error;

	api_result(-1, err, &error);
	if (pager->on_failure)
		pager->on_failure(pager->context, &error);
}

static int attach(struct thaw_pager *pager, struct thaw_client *client, const struct uffd *uffd,
		  const struct region *regions, size_t region_count, enum thaw_mode mode,
		  struct error *err)
{
	static const enum prefetch prefetch[] = {
		[THAW_PREFETCH_HOT] = PREFETCH_HOT,
		[THAW_PREFETCH_ALL] = PREFETCH_ALL,
		[THAW_PREFETCH_NONE] = PREFETCH_NONE,
		[THAW_RECORD] = PREFETCH_NONE,
	};
	struct client_config config = {
		.record = mode == THAW_RECORD,
		.fence = client->memory ? &client->fence : NULL,
		.hooks = { .failed = on_failed, .context = pager },
	};

	if (mode >= ARRAY_SIZE(prefetch))
		return fail(err, EINVAL, "%d is no mode of the pager", mode);
	config.prefetch = prefetch[mode];
	client->client = pager_attach(pager->pager, uffd, regions, region_count, &config, err);
	return client->client ? 0 : -1;
}

static int map(struct thaw_pager *pager, struct thaw_client *client, enum thaw_mode mode,
	       struct error *err)
{
	struct region region = { .page_count = pager->page_count };

	client->fence = (struct fence)FENCE_INITIALIZER;
	client->uffd.fd = -1;
	client->size_bytes = pager->page_count * PAGE_BYTES;
	client->memory = sparse_allocate(client->size_bytes, err);
	if (!client->memory)
		return -1;
	/* A child would have no pager, and would read zeros. */
	if (madvise(client->memory, client->size_bytes, MADV_DONTFORK))
		return fail_errno(err, "cannot keep the memory from forked processes");
	if (uffd_open(&client->uffd, UFFD_FEATURE_POISON | UFFD_FEATURE_EVENT_REMOVE, err) ||
	    uffd_register(&client->uffd, client->memory, client->size_bytes, err))
		return -1;
	region.host_addr = (uintptr_t)client->memory;
	return attach(pager, client, &client->uffd, &region, 1, mode, err);
}

struct thaw_client *thaw_pager_map(struct thaw_pager *pager, enum thaw_mode mode, void **memory,
				   struct thaw_error *error)
{
	struct error err;
	struct thaw_client *client = allocate(sizeof(*client), &err);

	if (api_result(!client || map(pager, client, mode, &err), &err, error)) {
		thaw_client_free(client);
		return NULL;
	}
	*memory = client->memory;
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
	struct uffd adopted;

	for (size_t i = 0; own && i < count; i++)
		own[i] = (struct region){ regions[i].address, regions[i].first_page,
					  regions[i].page_count, regions[i].huge };
	if (!client || uffd_adopt(&adopted, uffd, &err) ||
	    attach(pager, client, &adopted, own, region_count, mode, &err)) {
		thaw_client_free(client);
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
	pager_detach(client->client);
	if (client->memory) {
		sparse_free(client->memory, client->size_bytes);
		uffd_close(&client->uffd);
	}
	free(client);
}

uint64_t thaw_client_count(struct thaw_client *client, enum thaw_counter counter)
{
	const struct tally *tally = &pager_ledger(client->client)->tally;
	const uint64_t counts[] = {
		[THAW_DEMAND_FAULTS] = tally->demand_faults,
		[THAW_PAGES_COPIED] = tally->pages_copied,
		[THAW_PAGES_ZEROED] = tally->pages_zeroed,
		[THAW_PAGES_POISONED] = tally->pages_poisoned,
		[THAW_PAGES_PREFETCHED] = tally->pages_prefetched,
		[THAW_PAGES_SHARED] = tally->pages_shared,
	};

	return counter < ARRAY_SIZE(counts) ? counts[counter] : 0;
}

int thaw_client_write_trace(struct thaw_client *client, const char *path, struct thaw_error *error)
{
	struct trace trace = { 0 };
	struct error err;
	struct output *output = output_create(path, &err);
	int result = 0;

	if (!output || ledger_copy_trace(pager_ledger(client->client), &trace, NULL, &err) ||
	    trace_write(&trace, output, &err))
		result = -1;
	output_close(output);
	trace_free(&trace);
	return api_result(result, &err, error);
}
