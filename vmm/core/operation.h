/* Long work on a machine: a save or a migration. It has a thread, so that the main loop goes on. */
#pragma once

#include "vmm/machine/machine.h"

struct operation;

struct operation_type {
	const char *name;    /* of its thread */
	const char *refusal; /* for a request that cannot go beside it */
	/* Without this, a thread of its owner's does the work, and calls operation_leave(). */
	int (*run)(struct operation *operation, struct error *err);

	/* On the main thread: the machine has ended, so it is to give up. */
	void (*cancel)(struct operation *operation);
	/* Likewise, and optional: its thread has been joined, or could not be started. */
	void (*finish)(struct operation *operation);
};

struct operation {
	/* Set by whoever asks for it, and called on the main thread. `err` is NULL for success. */
	void (*progressed)(struct operation *operation);
	void (*finished)(struct operation *operation, const struct error *err);

	const struct operation_type *type;
	struct machine *machine;
	struct thread thread;

	_Atomic uint64_t done, total;
	atomic_bool has_news; /* the main thread takes this back */
	atomic_bool is_over;

	/* The thread's, until it is over. */
	uint64_t next_news_ns;
	int status;
	struct error error;
};

/* A VM has one of these, so it has one operation at a time. */
struct operation_slot {
	struct operation *_Atomic current;
};

/* The slot must be empty. */
int operation_start(struct operation_slot *slot, struct operation *operation,
		    const struct operation_type *type, struct machine *machine, struct error *err);

/* For the work, as often as it likes. Returns false once the machine has ended. */
bool operation_progress(struct operation *operation, uint64_t done, uint64_t total);

/* Has `progressed` called soon, however lately it was. */
void operation_announce(struct operation *operation);

void operation_leave(struct operation_slot *slot);

/* Call whenever the machine has notified. If it has ended, this cancels the operation and waits. */
void operation_update(struct operation_slot *slot);
