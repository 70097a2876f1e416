/* What the files of the pager share: pager.c schedules, client.c loads, plan.c picks the order. */
#pragma once

#include <sys/queue.h>

#include "restore/latency.h"
#include "restore/pager.h"
#include "restore/plan.h"

#define MAX_PAGER_THREADS 8

struct pager_client {
	/* Fixed, or safe for any thread in themselves. */
	struct pager *pager;
	struct client_config config;
	struct space space;
	struct latency latency;
	_Atomic uint64_t demand_faults, pages_prefetched;
	atomic_bool stopped; /* failed or detaching: start nothing more */
	atomic_bool loaded;
	atomic_bool damage_reported;

	/* Under the pager's lock. */
	uint64_t id; /* names it to epoll, where a pointer could outlive it */
	LIST_ENTRY(pager_client) link;
	TAILQ_ENTRY(pager_client) queue_link;
	bool queued;
	unsigned int users; /* the threads that are working for it */
	struct plan plan;
	struct page_set traced;
	struct trace trace;
	bool finished; /* loaded, and its hook has returned */
	bool failed;
	struct error error;
};

struct pager {
	/* Fixed. */
	const struct hot_set *hot;
	uint64_t page_count;
	int epoll_fd;
	int work_fd; /* edge-triggered: each write wakes one thread */
	int stop_fd; /* level-triggered: wakes them all */
	pthread_t threads[MAX_PAGER_THREADS];
	unsigned int thread_count;

	/* Under the lock, which is never held while pages are read or installed. */
	pthread_mutex_t lock;
	pthread_cond_t changed; /* a client lost its last user, finished or failed */
	struct page_source *source;
	uint64_t bytes_read; /* as of when the source was released */
	struct page_reader *idle_readers[MAX_PAGER_THREADS];
	unsigned int idle_reader_count;
	LIST_HEAD(, pager_client) clients;
	TAILQ_HEAD(, pager_client) queue; /* the clients that have something to prefetch */
	unsigned int prefetchers;
	uint64_t last_id;
};

/* Lends a reader, or NULL without an error if the source has been released. */
int pager_borrow_reader(struct pager *pager, struct page_reader **reader, struct error *err);
void pager_return_reader(struct pager *pager, struct page_reader *reader);

/* Tells the client's plan of a fault, and puts a thread on what it makes of that. */
void pager_note_fault(struct pager_client *client, uint64_t window);

/* Serves the faults that are waiting. Returns whether there may be more. */
bool client_serve_faults(struct pager_client *client);
void client_prefetch(struct pager_client *client, const struct job *job);

/* Called once, after the last job of PREFETCH_ALL. */
void client_finish(struct pager_client *client);
