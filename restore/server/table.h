/*
 * What the supervisor and its worker share, besides their file descriptors: a slot and a client
 * state for each client, found by the number of its userfaultfd. So there is room for every client
 * that can be open, and a fork that is applied again after a crash lands in the same place.
 */
#pragma once

#include "restore/pager/pager.h"

#define MAX_DESCRIPTORS 16384

enum slot_state {
	SLOT_EMPTY,
	SLOT_FORKING, /* its client state is being made, by the worker */
	SLOT_WAITING, /* for a worker to adopt it */
	SLOT_SERVED,
	SLOT_ENDED, /* the supervisor's again */
};

/* Whoever moves a slot on to its next state has finished with the rest of it. */
struct slot {
	_Atomic enum slot_state state;
	pid_t pid;	   /* of the client, or of the one that it descends from */
	int pidfd, socket; /* -1 for a forked process */
};

struct shared {
	atomic_bool draining;  /* load every client, so that it can do without us */
	atomic_bool closed;    /* and no more will come */
	atomic_int slot_limit; /* none from here on has been used */
	_Atomic uint64_t bytes_read;
	struct slot slots[MAX_DESCRIPTORS];
};

struct table {
	struct shared *shared;
	int states_fd;
	size_t space_state_bytes;
	int worker_bell, supervisor_bell; /* eventfds: look at the table again */
};

/* Call table_free() afterwards, even if this fails. */
int table_init(struct table *table, uint64_t page_count, struct error *err);
void table_free(struct table *table);

/* Fills in an empty slot, and returns its client state. The caller sets the state. */
struct space_state *table_claim(struct table *table, int uffd, pid_t pid, int pidfd, int socket,
				struct error *err);

struct space_state *table_map(const struct table *table, int uffd, struct error *err);
void table_unmap(const struct table *table, struct space_state *state);

/* Empties a slot and its client state, and closes nothing. */
void table_clear(struct table *table, int uffd);

#define for_each_slot(fd, table, in_state)                                                       \
	for (int fd = 0; (fd) < (table)->shared->slot_limit; (fd)++) /* NOLINT: a declaration */ \
		if ((table)->shared->slots[fd].state == (in_state))

/* Kills a process that cannot be served. Does nothing for a pidfd of -1. */
bool kill_client(int pidfd);
