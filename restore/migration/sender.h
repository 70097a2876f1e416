/* The source's side of a migration. Its functions block, and are called in this order. */
#pragma once

#include "restore/migration/channel.h"

struct sender_config {
	/* Returns a connected socket. Any wait must end once stop_fd is readable. */
	int (*connect)(void *context, struct error *err);
	/* Optional: after the switch, the link was lost or, with no error, is back. */
	void (*link_changed)(void *context, const struct error *err);
	void *context;
	struct progress progress; /* is told of pages, and cannot cancel */
	const struct key *key;	  /* NULL for no TLS */
	int stop_fd;		  /* cancels */
	unsigned int outage_limit_s;
	uint64_t page_count;
};

struct sender_counters {
	_Atomic uint64_t precopied_pages, stale_pages;
	_Atomic uint64_t streamed_pages, urgent_pages; /* after the guest was stopped */
	_Atomic uint64_t data_pages;		       /* of all those; the rest went as markers */
	_Atomic uint64_t reconnections;
};

struct sender;

/* Connects, and returns once the destination has made a machine from the offer. */
struct sender *sender_open(const struct sender_config *config, const struct buffer *offer,
			   struct error *err);

/* Optional: sends every page once, of memory that may be changing. */
int sender_precopy(struct sender *sender, struct page_source *pages, struct error *err);

/*
 * For memory that will never change again, which it keeps a reference to. Sends the state, which is
 * all of a file, and returns once the destination is ready. `changed` is for after a pre-copy.
 */
int sender_stop(struct sender *sender, struct page_source *pages, const struct page_set *changed,
		int state_fd, struct error *err);

/* The switch: from this call on, the guest must never run here. */
void sender_hand_over(struct sender *sender, bool paused);

/* Sends the rest, through any outage that is short enough. */
int sender_finish(struct sender *sender, struct error *err);

const struct sender_counters *sender_counters(const struct sender *sender);

/* The sender may be NULL. `reason` is NULL after success. */
void sender_close(struct sender *sender, const struct error *reason);
