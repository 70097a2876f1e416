/*
 * The pager's source, the loaders that its threads read it with, and their claims.
 *
 * One thread at a time loads a window for a client, so that no block is read or decompressed twice.
 * Another that wants the same window waits, and then loads whatever is still missing.
 */
#include "restore/pager/internal.h"
#include "restore/pager/pager.h"

/* The last one returned is the next one lent, so a lone faulter keeps finding warm buffers. */
int pager_borrow_loader(struct pager *pager, struct loader *loader, struct error *err)
{
	struct page_source *source;

	*loader = (struct loader){ 0 };
	pthread_mutex_lock(&pager->lock);
	if (pager->idle_loader_count)
		*loader = pager->idle_loaders[--pager->idle_loader_count];
	pthread_mutex_unlock(&pager->lock);
	source = loader->reader ? NULL : pager_get_source(pager);
	if (!source)
		return 0;
	loader->reader = page_reader_open(source, err);
	page_source_put(source);
	return loader->reader ? 0 : -1;
}

static void close_loader(struct loader *loader)
{
	page_reader_close(loader->reader);
	sparse_free(loader->huge_page, HUGE_PAGE_BYTES);
}

void pager_return_loader(struct pager *pager, struct loader *loader)
{
	bool kept;

	pthread_mutex_lock(&pager->lock);
	kept = loader->reader && pager->source;
	if (kept)
		pager->idle_loaders[pager->idle_loader_count++] = *loader;
	pthread_mutex_unlock(&pager->lock);
	if (!kept)
		close_loader(loader);
}

static bool is_claimed(const struct pager *pager, const struct claim *wanted)
{
	const struct claim *claim;

	LIST_FOREACH(claim, &pager->claims, link) {
		if (claim->client == wanted->client && claim->window == wanted->window)
			return true;
	}
	return false;
}

void pager_claim(struct pager_client *client, uint64_t window, struct claim *claim)
{
	struct pager *pager = client->pager;

	*claim = (struct claim){ .client = client, .window = window };
	pthread_mutex_lock(&pager->lock);
	while (is_claimed(pager, claim))
		pthread_cond_wait(&pager->unclaimed, &pager->lock);
	LIST_INSERT_HEAD(&pager->claims, claim, link);
	pthread_mutex_unlock(&pager->lock);
}

void pager_unclaim(struct claim *claim)
{
	struct pager *pager = claim->client->pager;

	pthread_mutex_lock(&pager->lock);
	LIST_REMOVE(claim, link);
	pthread_mutex_unlock(&pager->lock);
	pthread_cond_broadcast(&pager->unclaimed);
}

struct page_source *pager_get_source(struct pager *pager)
{
	struct page_source *source;

	pthread_mutex_lock(&pager->lock);
	source = page_source_get(pager->source);
	pthread_mutex_unlock(&pager->lock);
	return source;
}

void pager_release_source(struct pager *pager)
{
	pthread_mutex_lock(&pager->lock);
	if (pager->source) {
		pager->bytes_read = pager->source->bytes_read;
		while (pager->idle_loader_count)
			close_loader(&pager->idle_loaders[--pager->idle_loader_count]);
		page_source_put(pager->source);
		pager->source = NULL;
	}
	pthread_mutex_unlock(&pager->lock);
}

uint64_t pager_page_count(const struct pager *pager)
{
	return pager->page_count;
}

uint64_t pager_bytes_read(struct pager *pager)
{
	uint64_t bytes_read;

	pthread_mutex_lock(&pager->lock);
	bytes_read = pager->source ? pager->source->bytes_read : pager->bytes_read;
	pthread_mutex_unlock(&pager->lock);
	return bytes_read;
}
