/* Saves the machine on a thread of its own, so that the main loop goes on. One save at a time. */
#pragma once

#include "vmm/session/job-progress.h"
#include "vmm/session/save.h"

/* These are called on the main thread. `err` is NULL for success. */
struct save_thread_hooks {
	void (*progress)(void *context, uint64_t done, uint64_t total);
	void (*finished)(void *context, const struct save_result *result, const struct error *err);
	void *context;
};

/* Start with all zeros but for the machine and its files. */
struct save_thread {
	/* The main thread's. */
	struct machine *machine;
	struct guest_files *files;
	struct save_thread_hooks hooks;
	struct thread thread;
	bool busy;

	/* The saving thread's, until it sets `finished`. */
	struct output *output;
	struct save_request request;
	struct save_result result;
	struct error error;
	int status;

	struct job_progress job_progress;
	atomic_bool finished, cancelled;
};

/* It must be idle. Takes over the output, even on failure, and borrows the request's strings. */
int save_thread_start(struct save_thread *save_thread, struct output *output,
		      const struct save_request *request, const struct save_thread_hooks *hooks,
		      struct error *err);

/* The save then fails with ECANCELED, unless all of it has been written. */
void save_thread_cancel(struct save_thread *save_thread);

/* Call whenever the machine has notified. If it has ended, this cancels the save and waits. */
void save_thread_update(struct save_thread *save_thread);
