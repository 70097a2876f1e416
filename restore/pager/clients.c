/* The life of the pager's clients: how they come, fail, finish and go. */
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "restore/pager/internal.h"
#include "restore/pager/pager.h"

static void release_state(struct space_state *state, struct state_store *store, bool adopted)
{
	if (store) {
		store->release(store, state);
		return;
	}
	if (adopted)
		close(state->uffd);
	sparse_free(state, space_state_bytes(state->page_count));
}

void client_free(struct pager_client *client)
{
	struct pager *pager = client->pager;

	client->stopped = true;
	pager_requeue(client);
	LIST_REMOVE(client, link);
	pthread_mutex_unlock(&pager->lock);
	pager_watch(client, EPOLL_CTL_DEL);
	release_state(client->space.state, client->config.store, client->adopted);
	pthread_mutex_lock(&pager->lock);
	if (client->adopted)
		pager_count_adopted(pager, -1);
	pthread_cond_broadcast(&pager->changed);
	free(client);
}

void client_leave(struct pager_client *client)
{
	client->users--;
	if (!client->stopped)
		return;
	pager_requeue(client);
	if (!client->users && client->adopted)
		client_free(client);
	else
		pthread_cond_broadcast(&client->pager->changed);
}

void client_announce_hot_pages(struct pager_client *client)
{
	const struct pager_hooks *hooks = &client->config.hooks;

	if (hooks->hot_pages_loaded)
		hooks->hot_pages_loaded(hooks->context);
}

void client_note_hot_set(struct pager_client *client)
{
	/* Neighbours that were held back come to an end of their own. */
	if (!client->has_hot_set)
		client->space.state->hot_loaded_ns = monotonic_ns();
	client_announce_hot_pages(client);
	client->has_hot_set = true;
	pthread_cond_broadcast(&client->pager->changed);
}

static struct pager_client *add_client(struct pager *pager, struct space_state *state,
				       const struct client_config *config, bool adopted,
				       struct error *err)
{
	struct pager_client *client = allocate(sizeof(*client), err);
	bool prefetches = !config->record && config->prefetch != PREFETCH_NONE;

	if (!client)
		return NULL;
	client->pager = pager;
	client->config = *config;
	if (config->record)
		client->config.fault_pages = 1;
	client->adopted = adopted;
	space_init(&client->space, state, config->extents);
	client->space.uffd.protects =
		config->write_fault_fd && state->features & UFFD_FEATURE_WP_ASYNC;
	plan_init(&client->plan, prefetches ? pager->hot : NULL, pager->page_count,
		  config->extents);
	if (config->is_thrifty && config->prefetch == PREFETCH_HOT && prefetches && pager->hot)
		plan_hold_neighbours(&client->plan, pager->hot->batch_count);
	/* An earlier pager may have read faults, and been killed before it answered them. */
	if (adopted)
		uffd_wake_all(&client->space.uffd);

	pthread_mutex_lock(&pager->lock);
	client->id = ++pager->last_id;
	if (pager_watch(client, EPOLL_CTL_ADD)) {
		error_set_errno(err, "cannot watch the userfaultfd");
		pthread_mutex_unlock(&pager->lock);
		free(client);
		return NULL;
	}
	if (pager->loading_everything || (prefetches && config->prefetch == PREFETCH_ALL))
		plan_add_fill(&client->plan);
	if (prefetches && pager->hot && pager->hot->batch_count &&
	    plan_hot_set_is_done(&client->plan))
		client_note_hot_set(client);
	if (adopted)
		pager_count_adopted(pager, 1);
	LIST_INSERT_HEAD(&pager->clients, client, link);
	pager_requeue(client);
	pager_unlock_and_recruit(pager);
	return client;
}

struct pager_client *pager_attach(struct pager *pager, const struct uffd *uffd,
				  const struct region *regions, size_t region_count,
				  const struct client_config *config, struct error *err)
{
	struct space_state *state = sparse_allocate(space_state_bytes(pager->page_count), err);
	struct pager_client *client = NULL;

	if (state && !space_state_init(state, uffd, regions, region_count, pager->page_count, err))
		client = add_client(pager, state, config, false, err);
	if (!client)
		sparse_free(state, space_state_bytes(pager->page_count));
	return client;
}

void pager_detach(struct pager_client *client)
{
	struct pager *pager;

	if (!client)
		return;
	pager = client->pager;
	pthread_mutex_lock(&pager->lock);
	client->stopped = true;
	pager_requeue(client);
	while (client->users)
		pthread_cond_wait(&pager->changed, &pager->lock);
	client_free(client);
	pthread_mutex_unlock(&pager->lock);
}

int pager_adopt(struct pager *pager, struct space_state *state, const struct client_config *config,
		struct error *err)
{
	return add_client(pager, state, config, true, err) ? 0 : -1;
}

/* Most children exec or exit at once, so they get no hot set. */
void client_adopt_children(struct pager_client *parent, const struct uffd_messages *messages)
{
	struct client_config config = parent->config;
	struct error err;

	config.fence = NULL;
	if (config.prefetch == PREFETCH_HOT)
		config.prefetch = PREFETCH_NONE;
	for (size_t i = 0; i < messages->child_count; i++) {
		if (pager_adopt(parent->pager, messages->children[i], &config, &err))
			client_handle_error(parent, &err);
	}
}

static void report_failure(struct pager_client *client, const struct error *err)
{
	const struct pager_hooks *hooks = &client->config.hooks;

	if (hooks->failed)
		hooks->failed(hooks->context, client->space.state, err);
	pthread_mutex_lock(&client->pager->lock);
	client->error = *err;
	pthread_cond_broadcast(&client->pager->changed);
	pthread_mutex_unlock(&client->pager->lock);
}

void client_handle_error(struct pager_client *client, const struct error *err)
{
	if (err->code == EAGAIN) {
		pager_retry_soon(client);
	} else if (err->code == ESRCH) {
		client->stopped = true;
	} else if (!atomic_exchange(&client->failed, true)) {
		report_failure(client, err);
		/* What was waiting faults again, and gets its poison. */
		uffd_wake_all(&client->space.uffd);
	}
}

int client_finish(struct pager_client *client, struct error *err)
{
	const struct pager_hooks *hooks = &client->config.hooks;
	/* Left to the kernel, a shared space would fill the cache with its zero pages. */
	bool must_stay = client->config.extents || client->config.write_fault_fd ||
			 space_has_unpoisoned(&client->space);

	client->filled = true;
	if (!must_stay && space_unregister(&client->space, err))
		return -1;
	if (hooks->loaded && !client->failed)
		hooks->loaded(hooks->context, client->space.state);
	client->space.state->all_loaded_ns = monotonic_ns();

	pthread_mutex_lock(&client->pager->lock);
	client->finished = true;
	if (client->adopted && !must_stay)
		client->stopped = true;
	pthread_cond_broadcast(&client->pager->changed);
	pthread_mutex_unlock(&client->pager->lock);
	return 0;
}

void pager_load_everything(struct pager *pager)
{
	struct pager_client *client;

	pthread_mutex_lock(&pager->lock);
	pager->loading_everything = true;
	LIST_FOREACH(client, &pager->clients, link) {
		plan_add_fill(&client->plan);
		pager_requeue(client);
	}
	pager_unlock_and_recruit(pager);
}

void pager_wait_for_adopted(struct pager *pager)
{
	pthread_mutex_lock(&pager->lock);
	while (pager->adopted_count)
		pthread_cond_wait(&pager->changed, &pager->lock);
	pthread_mutex_unlock(&pager->lock);
}

int pager_wait_until_loaded(struct pager_client *client, struct error *err)
{
	struct pager *pager = client->pager;
	int result = 0;

	pthread_mutex_lock(&pager->lock);
	plan_add_fill(&client->plan);
	pager_requeue(client);
	pager_unlock_and_recruit(pager);

	pthread_mutex_lock(&pager->lock);
	while (!client->error.code && !client->stopped && (!client->finished || client->failed))
		pthread_cond_wait(&pager->changed, &pager->lock);
	if (client->error.code) {
		*err = client->error;
		result = -1;
	} else if (!client->finished) {
		result = fail(err, ESRCH, "the process that owned the memory has gone");
	}
	pthread_mutex_unlock(&pager->lock);
	return result;
}

void pager_wait_for_hot_set(struct pager_client *client)
{
	struct pager *pager = client->pager;

	pthread_mutex_lock(&pager->lock);
	while (!plan_hot_set_is_done(&client->plan) && !client->stopped)
		pthread_cond_wait(&pager->changed, &pager->lock);
	pthread_mutex_unlock(&pager->lock);
}

struct space_state *pager_client_state(struct pager_client *client)
{
	return client->space.state;
}

int pager_swap_uffd(struct pager_client *client, int (*swap)(void *context, struct error *err),
		    void *context, struct error *err)
{
	int result;

	pthread_rwlock_wrlock(&client->space.lock);
	pager_watch(client, EPOLL_CTL_DEL);
	result = swap(context, err);
	client->space.uffd.protects = false;
	if (pager_watch(client, EPOLL_CTL_ADD) && !result)
		result = fail_errno(err, "cannot watch the userfaultfd");
	pthread_rwlock_unlock(&client->space.lock);
	return result;
}

int pager_forget(struct pager_client *client, uint64_t first_page, uint64_t end_page,
		 struct error *err)
{
	return space_forget(&client->space, first_page, end_page, err);
}

void pager_reserve(struct pager_client *client, bool reserved)
{
	space_reserve(&client->space, reserved);
}
