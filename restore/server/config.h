/* What the page server serves, and whom it tells. Both of its processes read this. */
#pragma once

#include "restore/pager/config.h"

struct server_hooks {
	/* Something that an operator should know. Called in either process, on any thread. */
	void (*log)(const char *format, ...) __attribute__((format(printf, 1, 2)));
	/* The rest are called in the supervisor. */
	void (*stop_listening)(void *context);
	void (*client_ended)(void *context, struct space_state *state);
	/* After one or more have ended, and before the server returns. */
	void (*report)(void *context, uint64_t bytes_read, unsigned int restarts);
	void *context;
};

struct server_config {
	struct page_source *source;
	const struct hot_set *hot;
	bool in_memory; /* the source is a filled cache, so the server keeps none of its own */
	uint64_t cache_bytes;
	enum prefetch prefetch;
	bool record;
	int listen_fd; /* non-blocking; borrowed */
	struct server_hooks hooks;
};
