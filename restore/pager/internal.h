/*
 * What the files of the pager share. Each calls only those after it: pager.c runs the threads,
 * load.c brings pages in, clients.c has the life of a client, queue.c says who is next, and
 * loaders.c reads.
 */
#pragma once

#include <sys/queue.h>

#include "restore/pager/config.h"
#include "restore/pager/plan.h"
#include "restore/pager/space.h"

#define MAX_PAGER_THREADS 8

/* A fault whose page is in, and whose thread is still asleep. */
struct answer {
	uint64_t host_addr, arrival_ns;
};

#define MAX_HELD_ANSWERS 16

struct pager_client {
	/* Fixed, or safe for any thread in themselves. */
	struct pager *pager;
	struct client_config config;
	bool adopted;
	struct space space;
	atomic_bool stopped; /* ending: start nothing more */
	atomic_bool failed;
	atomic_bool filled;    /* all that it still lacks is zero */
	atomic_bool owes_wake; /* a fault was read and not answered */
	atomic_bool damage_reported;

	/* Under the pager's lock. */
	uint64_t id; /* names it to epoll, where a pointer could outlive it */
	LIST_ENTRY(pager_client) link;
	TAILQ_ENTRY(pager_client) queue_link;
	bool queued;
	bool wants_retry;
	bool has_hot_set;
	unsigned int users; /* the threads that are working for it */
	struct plan plan;
	struct answer held[MAX_HELD_ANSWERS]; /* until the prefetch has a lead again */
	size_t held_count;
	bool finished;	    /* loaded, and its hook has returned */
	struct error error; /* has a code once the hook has been told */
};

/* What a thread needs to load pages. */
struct loader {
	struct page_reader *reader; /* NULL once the source has been released */
	uint8_t *huge_page;	    /* made on first use */
};

/* A window that a thread is loading. */
struct claim {
	struct pager_client *client;
	uint64_t window;
	LIST_ENTRY(claim) link;
};

struct pager {
	/* Fixed. */
	const struct hot_set *hot;
	uint64_t page_count;
	uint32_t *batch_numbers; /* for each window, one more than the place of its batch, or 0 */
	int epoll_fd;
	int work_fd;  /* edge-triggered: each write wakes one thread */
	int stop_fd;  /* level-triggered: wakes them all */
	int retry_fd; /* a timer for what the kernel has put off */
	int check_fd; /* a timer to look for clients that have gone */
	struct thread threads[MAX_PAGER_THREADS];
	unsigned int thread_count;

	/* Under the lock, which is never held while pages are read or installed. */
	pthread_mutex_t lock;
	pthread_cond_t changed; /* a client lost its last user, finished, failed or ended */
	pthread_cond_t unclaimed;
	LIST_HEAD(, claim) claims;
	struct page_source *source;
	uint64_t bytes_read; /* as of when the source was released */
	struct loader idle_loaders[MAX_PAGER_THREADS];
	unsigned int idle_loader_count;
	LIST_HEAD(, pager_client) clients;
	TAILQ_HEAD(, pager_client) queue; /* the clients that have a job */
	unsigned int adopted_count;
	unsigned int prefetchers;
	bool retry_armed;
	bool loading_everything;
	uint64_t last_id;
};

/* In loaders.c. */

int pager_borrow_loader(struct pager *pager, struct loader *loader, struct error *err);
void pager_return_loader(struct pager *pager, struct loader *loader);

/* Waits until no other thread is loading the window. A thread has one claim at most. */
void pager_claim(struct pager_client *client, uint64_t window, struct claim *claim);
void pager_unclaim(struct claim *claim);

/* In queue.c. */

/* Has epoll report a descriptor by an id. */
int pager_watch_fd(struct pager *pager, int operation, int fd, uint32_t trigger, uint64_t id);

/* Starts or stops epoll's reports of a client's userfaultfd. */
int pager_watch(struct pager_client *client, int operation);

/* With the lock: sends a client to the back of the queue, or out of it if it has no job. */
void pager_requeue(struct pager_client *client);

/* With the lock: whether there is a job, and a thread may leave the faults for it. */
bool pager_can_prefetch(const struct pager *pager);

/* Drops the lock, and wakes a thread if there is a job that it could take. */
void pager_unlock_and_recruit(struct pager *pager);

/* Sets the timer that looks for adopted clients that have gone. */
void pager_check_soon(struct pager *pager);

/* With the lock: counts adopted clients, whose going only a timer can notice. */
void pager_count_adopted(struct pager *pager, int change);

/* Gives the client a JOB_CHECK in a moment. */
void pager_retry_soon(struct pager_client *client);
void pager_retry_soon_locked(struct pager_client *client);

/* In clients.c. */

/* Acts on an error from any work for the client. */
void client_handle_error(struct pager_client *client, const struct error *err);
void client_adopt_children(struct pager_client *parent, const struct uffd_messages *messages);

/* Calls the hook `hot_pages_loaded`, with or without the lock. */
void client_announce_hot_pages(struct pager_client *client);

/* With the lock: the hot set is in. */
void client_note_hot_set(struct pager_client *client);

/* Called after the last job of a fill. Fails with EAGAIN if it must be done over. */
int client_finish(struct pager_client *client, struct error *err);

/* With the lock, which it may drop meanwhile: a thread has done its work for the client. */
void client_leave(struct pager_client *client);

/* With the lock, which it drops meanwhile. The client has no users. */
void client_free(struct pager_client *client);

/* In load.c. */

/* Serves the faults that are waiting. Returns whether there may be more. */
bool client_serve_faults(struct pager_client *client);

/* Has those fault again whose faults were read and put off. */
void client_pay_wake(struct pager_client *client);

/* With the lock: wakes those who were held back. */
void client_release_answers(struct pager_client *client);

/* Returns false if some of the job was left undone. */
bool client_run_job(struct pager_client *client, const struct job *job);
