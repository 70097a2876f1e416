/* Saves the machine on a thread of its own, so that the main loop goes on. One save at a time. */
#pragma once

#include "vmm/session/gauge.h"
#include "vmm/session/save.h"

/* These are called on the main thread. `err` is NULL for success. */
struct saver_hooks {
	void (*progress)(void *context, uint64_t done, uint64_t total);
	void (*finished)(void *context, const struct save_result *result, const struct error *err);
	void *context;
};

/* Start with all zeros but for the machine. */
struct saver {
	/* The main thread's. */
	struct machine *machine;
	struct saver_hooks hooks;
	pthread_t thread;
	bool busy;

	/* The saving thread's, until it sets `finished`. */
	struct output *output;
	struct save_request request;
	struct save_result result;
	struct error error;
	int status;

	struct gauge gauge;
	atomic_bool finished, cancelled;
};

/* It must not be busy. Takes over the output, even on failure, and borrows the request's strings.
 */
int saver_start(struct saver *saver, struct output *output, const struct save_request *request,
		const struct saver_hooks *hooks, struct error *err);

/* The save then fails with ECANCELED, unless all of it has been written. */
void saver_cancel(struct saver *saver);

/* Call whenever the machine has notified. If it has ended, this cancels the save and waits. */
void saver_update(struct saver *saver);
