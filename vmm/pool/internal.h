/*
 * A pool is one thread, which accepts connections and hands each to the process of a guest. It
 * never reads from one, and runs no guest itself. Each of its files calls only those after it:
 * pool.c sets it up and decides what is next, monitor.c has its control socket, guests.c has its
 * processes, and requests.c its queue.
 */
#pragma once

#include "vmm/host/report.h"
#include "vmm/host/socket.h"
#include "vmm/pool/worker.h"
#include "vmm/qmp/server.h"

struct pool_request {
	int fd;
	uint16_t guest_port; /* as in struct order */
	uint64_t arrival_ns, number;
	TAILQ_ENTRY(pool_request) link;
};

enum guest_phase {
	GUEST_STARTING,
	GUEST_READY,
	GUEST_BUSY,
	GUEST_REWINDING,
	GUEST_LEAVING, /* its process has yet to be reaped */
	GUEST_PHASES,
};

struct guest {
	struct pool *pool;
	pid_t pid;
	enum guest_phase phase;
	bool killed; /* by us */
	uint64_t start_ns, since_ns;
	uint64_t request_ns; /* when the one that it is busy with arrived */
	uint64_t request_number;
	uint16_t guest_port;
	int orders_fd;
	struct watch news, timer;
	TAILQ_ENTRY(guest) link;
};

struct pool_stats {
	uint64_t served, failed, timed_out, refused, abandoned; /* requests */
	uint64_t started, lost;					/* guests */
	struct latency waits, requests, rewinds;
	struct latency faults; /* second-level ones, for each request */
	struct paging last_request;
};

/* Why the last few requests that failed did so, for their clients to ask. */
#define MAX_CAUSES 64

struct cause {
	uint64_t request_number; /* they count from 1 */
	char text[CAUSE_BYTES];
};

struct pool {
	const struct pool_options *options;
	struct pool_origin origin;
	struct loop loop;
	struct ports ports;
	struct listener listener;
	struct qmp_server *server;
	struct watch signals;
	int detach_fd;

	TAILQ_HEAD(, pool_request) queue;
	unsigned int queued;
	struct watch queue_timer;
	struct watch departures; /* an epoll of the queue's connections */
	uint64_t request_count, cause_count;
	struct cause causes[MAX_CAUSES];

	TAILQ_HEAD(, guest) guests; /* the one that changed last is first */
	unsigned int guest_count, in_phase[GUEST_PHASES];
	unsigned int failures; /* in a row */
	uint64_t last_failure_ns;
	struct watch back_off; /* no guest is started while it is due */

	bool has_worked; /* some guest has been ready */
	bool told_to_stop;
	bool stopping; /* it takes no more requests, and finishes those that it has */
	bool failed;   /* it ends at once, and has said why */
	struct pool_stats stats;
};

/* In monitor.c. */

int pool_open_monitor(struct pool *pool, struct error *err);

/* In guests.c. */

/* As fork(), with the new process's ends in *channel. A failure is backed off from. */
pid_t pool_fork_guest(struct pool *pool, struct pool_channel *channel);

/* Gives the first request to the guest that was ready last. There must be both. */
void pool_hand_over(struct pool *pool);

/* Returns why a request has failed, or NULL if it has not, or that is no longer known. */
const char *pool_find_cause(struct pool *pool, uint64_t request_number);

/* Tells every guest that has no request to end. */
void pool_dismiss_idle(struct pool *pool);
void pool_reap(struct pool *pool);

/* With `kill_them`, it first ends their processes, and waits for those. */
void pool_free_guests(struct pool *pool, bool kill_them);

/* In requests.c. */

int pool_open_queue(struct pool *pool, struct error *err);

/* Closes what is waiting. A forked process may do that, and leaves the pool's own as it is. */
void pool_close_queue(struct pool *pool);

/* Takes over fd, even on failure. The request's number is then pool->request_count. */
int pool_enqueue(struct pool *pool, int fd, uint16_t guest_port, struct error *err);

/* Closes our end of the first request, and frees it. */
void pool_dequeue(struct pool *pool);
