/* The main thread's event loop. It uses poll(), because epoll refuses a plain file as input. */
#pragma once

#include <poll.h>
#include <sys/queue.h>

#include "snapshot-format/base/util.h"

struct watch {
	int fd;
	short events;	 /* may be changed at any time; 0 leaves the descriptor alone */
	uint64_t due_ns; /* unless 0, it is also ready, once, at that time of the monotonic clock */
	void (*ready)(struct watch *watch);

	LIST_ENTRY(watch) link;
	bool is_ready;
};

/* All zeros is an empty loop. */
struct loop {
	LIST_HEAD(, watch) watches;
	struct buffer polled;
};

/* A handler may add and remove any watch. */
void loop_add(struct loop *loop, struct watch *watch);
void loop_remove(struct watch *watch);

/* Waits for something to happen, and calls the handlers. */
int loop_run_once(struct loop *loop, struct error *err);
void loop_free(struct loop *loop);
