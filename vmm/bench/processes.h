/* The processes that carry out an experiment's restores, one each. */
#pragma once

#include "vmm/bench/bench.h"

/* Gets the caches ready for a method, and makes that many empty assignments. */
struct assignment *processes_prepare(const struct experiment *experiment,
				     const struct method *method, size_t count, struct error *err);

/* Ends those that are left, gives the samples of all, and frees them. */
void processes_finish(struct assignment *all, size_t count, struct sample *samples);

/* Unless the loop is open, the process stops itself first. */
int process_start(const struct experiment *experiment, const struct method *method,
		  struct assignment *assignment, struct error *err);
void process_stop_self(void);

/* Waits until each has stopped, or with `to_end`, until each has exited. */
int processes_wait(struct assignment *all, unsigned int count, bool to_end, struct error *err);

/* The same for one that waitpid() has given a status for. */
int process_note_status(struct assignment *assignment, int status, bool to_end, struct error *err);
void processes_signal(const struct assignment *all, unsigned int count, int number);
