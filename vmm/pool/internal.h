/*
 * A pool is one thread, which hands each request to the process of a guest, and runs no guest
 * itself. Each of its files calls only those after it: pool.c sets it up and decides what is next,
 * web/ speaks HTTP, metrics.c and monitor.c tell of it, reload.c changes its snapshot, guests.c has
 * its processes, and requests.c its queue.
 */
#pragma once

#include <stdio.h>

#include "vmm/host/report.h"
#include "vmm/host/socket.h"
#include "vmm/pool/lines.h"
#include "vmm/pool/stats.h"
#include "vmm/pool/worker.h"
#include "vmm/qmp/server.h"

struct pool;

struct pool_request {
	/* Its owner sets these. */
	int fd; /* which the guest is to be joined to */
	struct order order;
	char id[REQUEST_ID_BYTES];
	/* It is no longer in the queue, and has no guest. This may call only pool_count(). */
	void (*ended)(struct pool *pool, struct pool_request *request, enum verdict verdict);

	uint64_t number; /* they count from 1 */
	uint64_t arrival_ns;
	uint64_t taken_ns, guest_number; /* 0 until a guest has taken it */
	bool is_queued;
	struct guest *guest;
	TAILQ_ENTRY(pool_request) link;
};

enum guest_phase {
	GUEST_STARTING,
	GUEST_READY,
	GUEST_BUSY,
	GUEST_FINISHING, /* its request is over, and its worker has yet to be done with it */
	GUEST_REWINDING,
	GUEST_LEAVING,	/* its process has yet to be reaped */
	GUEST_ON_TRIAL, /* it is starting from the snapshot of a reload */
	GUEST_APPROVED, /* and is ready, when the others are too */
	GUEST_PHASES,
};

struct guest {
	struct pool *pool;
	struct pool_origin *origin;
	pid_t pid;
	uint64_t number; /* they count from 1 */
	enum guest_phase phase;
	bool killed; /* by us */
	uint64_t start_ns, since_ns;
	struct pool_request *request; /* while it is busy */
	int orders_fd;
	struct watch news, timer;
	TAILQ_ENTRY(guest) link;
	struct lines console;
};

/* Why the last few requests that failed did so, for their clients to ask. */
#define MAX_CAUSES 64

struct cause {
	uint64_t request_number;
	char text[CAUSE_BYTES];
};

/* A process that does what takes long: it fills a cache, and first examines a reload's snapshot. */
struct helper {
	pid_t pid; /* 0 if there is none */
	struct helper_result {
		bool is_done;
		struct error err;
		struct origin_facts facts;
	} * result; /* in memory that only the two share */
};

/* It is examined, tried with one guest, and then started in as many as are to be ready. */
struct reload {
	struct qmp_request *request; /* NULL if there is none */
	struct pool_origin *origin;
	enum {
		RELOAD_ASKED,
		RELOAD_EXAMINING,
		RELOAD_SCOUTING,
		RELOAD_STARTING,
	} phase;
	char failure[sizeof(((struct error *)0)->message)];
};

struct pool {
	const struct pool_options *options;
	LIST_HEAD(, pool_origin) origins; /* with those that guests still use */
	struct pool_origin *origin;	  /* which requests get */
	struct reload reload;
	struct helper helper;

	struct loop loop;
	struct ports ports;
	struct front *front; /* NULL without ports for HTTP or the metrics */
	struct listener listener;
	struct qmp_server *server;
	struct watch signals;
	int detach_fd;

	struct log console_log, own_access_log;
	struct log *access_log; /* is one of those, or NULL */
	struct lines messages;	/* our own, once they go to the console's log */

	TAILQ_HEAD(, pool_request) queue;
	unsigned int queued;
	struct watch queue_timer;
	struct watch departures; /* an epoll of the queue's connections */
	uint64_t request_count, cause_count;
	uint64_t id_prefix, id_count;
	struct cause causes[MAX_CAUSES];

	TAILQ_HEAD(, guest) guests; /* the one that changed last is first */
	unsigned int guest_count, in_phase[GUEST_PHASES];
	unsigned int failures; /* in a row */
	uint64_t last_failure_ns;
	struct watch back_off; /* no guest is started while it is due */

	/* Asleep, it has no guests. Until it has answered again, it does nothing that can wait. */
	enum {
		POOL_AWAKE,
		POOL_ASLEEP,
		POOL_WAKING,
	} wakefulness;
	struct watch idle_timer;
	uint64_t answers_at_waking;

	bool has_worked; /* some guest has been ready */
	bool has_announced;
	bool told_to_stop;
	bool stopping; /* it takes no more requests, and finishes those that it has */
	bool failed;   /* it ends at once, and has said why */
	struct pool_stats stats;
};

/* In metrics.c. */

/* Writes Prometheus's text format. */
void pool_print_metrics(const struct pool *pool, unsigned int connection_count, FILE *out);

/* In monitor.c. */

int pool_open_monitor(struct pool *pool, struct error *err);

/* The phases that users are shown, each of which counts those that are like it. */
#define SHOWN_PHASES 5

struct shown_phase {
	const char *name;
	unsigned int count;
};

struct shown_phase pool_show_phase(const struct pool *pool, size_t index);

/* In reload.c. */

/* The request is answered when the pool has changed over, or cannot. `path` may be NULL. */
void pool_begin_reload(struct pool *pool, const char *path, struct pin pin,
		       struct qmp_request *request);

/* Takes what the helper has found. */
void pool_take_examination(struct pool *pool, const struct helper_result *result);

/* Concludes a reload whose guests are ready, or that has failed. */
void pool_update_reload(struct pool *pool);
bool pool_reload_wants_guest(const struct pool *pool);

/* In guests.c. */

/* As fork(), with the new process's ends in *channel. A failure is backed off from. */
pid_t pool_fork_guest(struct pool *pool, struct pool_origin *origin, struct pool_channel *channel);

/* Gives the first request to the guest that was ready last. There must be both. */
void pool_hand_over(struct pool *pool);

/* For its owner: takes a request out of the queue or from its guest, with no call of `ended`. */
void pool_withdraw(struct pool *pool, struct pool_request *request);

/* Returns why a request has failed, or NULL if it has not, or that is no longer known. */
const char *pool_find_cause(struct pool *pool, uint64_t request_number);

/* Tells every guest of an origin to end, but for those that a request still needs. */
void pool_dismiss_idle(struct pool *pool, const struct pool_origin *origin);

/* Lets the guests of a reload take requests. */
void pool_admit_approved(struct pool *pool);

/* For any child that has been waited for. */
void pool_bury(struct pool *pool, pid_t pid, int status);

/* With `kill_them`, it first ends their processes, waits for those, and logs their last words. */
void pool_free_guests(struct pool *pool, bool kill_them);

/* In requests.c. */

int pool_open_queue(struct pool *pool, struct error *err);

/* Ends what is waiting. A forked process may do that, and leaves the pool's own as it is. */
void pool_close_queue(struct pool *pool);

/* Makes up an id that no other pool gives. */
void pool_name_request(struct pool *pool, char id[REQUEST_ID_BYTES]);

/* Takes over the request's descriptor, even on failure. */
int pool_submit(struct pool *pool, struct pool_request *request, struct error *err);

/* The same for a connection that only the guest reads. Its number is then pool->request_count. */
int pool_enqueue(struct pool *pool, int fd, uint16_t guest_port, struct error *err);

/* Closes our copy of its descriptor. */
void pool_dequeue(struct pool *pool, struct pool_request *request);

/* Its owner calls this once for each request. */
void pool_count(struct pool *pool, const struct pool_request *request, enum verdict verdict);
