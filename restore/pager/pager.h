/*
 * The pager fills memory from a page source while that memory is in use. A pager is a source and a
 * few threads. Each of its clients is one userfaultfd, and the memory that is registered with it.
 */
#pragma once

#include "restore/pager/config.h"
#include "snapshot-format/layout/hot.h"
#include "snapshot-format/pages/pages.h"

struct pager;
struct pager_client;

/* Takes a reference to the source. The hot set is borrowed, and may be empty. */
struct pager *pager_create(struct page_source *source, const struct hot_set *hot,
			   struct error *err);

/* The pager may be NULL. Attached clients must have been detached; adopted ones are dropped. */
void pager_destroy(struct pager *pager);

/* A new reference to the source, or NULL once it has been released. */
struct page_source *pager_get_source(struct pager *pager);

/* Lets go of the source for good. Every client must be loaded. */
void pager_release_source(struct pager *pager);

uint64_t pager_page_count(const struct pager *pager);
uint64_t pager_bytes_read(struct pager *pager);

/* Starts serving regions that are registered with a userfaultfd, which it borrows. */
struct pager_client *pager_attach(struct pager *pager, const struct uffd *uffd,
				  const struct region *regions, size_t region_count,
				  const struct client_config *config, struct error *err);

/*
 * Stops serving, and frees the client, which may be NULL. Unless it was loaded, its memory must not
 * be used again: a missing page would wait for ever, or read as zero once the userfaultfd closes.
 */
void pager_detach(struct pager_client *client);

/*
 * Serves a client state from config->store, new or part-way, until its memory is loaded or its
 * process has gone. Then releases it. The pager does the same by itself for processes that clients
 * fork.
 */
int pager_adopt(struct pager *pager, struct space_state *state, const struct client_config *config,
		struct error *err);

/* Turns every client, present and future, to PREFETCH_ALL. */
void pager_load_everything(struct pager *pager);

/* Returns once there are no adopted clients. */
void pager_wait_for_adopted(struct pager *pager);

/* Turns the client to PREFETCH_ALL, and returns once it is loaded or has failed. */
int pager_wait_until_loaded(struct pager_client *client, struct error *err);

/* Returns once the hot set has been prefetched, or at once if it is not going to be. */
void pager_wait_for_hot_set(struct pager_client *client);

/* For its counters, times and trace. The owner of the memory may add to its bad pages. */
struct space_state *pager_client_state(struct pager_client *client);

/*
 * For a source that pushes: installs pages of a window, and takes all of mask as loaded. Zero pages
 * are left for faults to bring in, unless they are `wanted`.
 */
int pager_offer(struct pager_client *client, uint64_t window, uint64_t mask, bool wanted,
		const struct window_pages *pages, struct error *err);

/* Drops pages of this process's memory, so that they are loaded again. Nothing may be using it. */
int pager_forget(struct pager_client *client, uint64_t first_page, uint64_t end_page,
		 struct error *err);

/* Leaves it to this thread alone to install pages, for a moment in which it must touch none. */
void pager_reserve(struct pager_client *client, bool reserved);

/*
 * Has `swap` put another userfaultfd at the same descriptor, with the same memory registered, while
 * nothing is being installed. The client must have events, and none may be pending.
 */
int pager_swap_uffd(struct pager_client *client, int (*swap)(void *context, struct error *err),
		    void *context, struct error *err);
