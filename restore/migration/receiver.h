/* The destination's side of a migration. Its functions are called in this order. */
#pragma once

#include "restore/migration/channel.h"
#include "restore/pager/pager.h"

/* The hooks may be called on any thread. */
struct receiver_config {
	int listen_fd;	       /* non-blocking; borrowed until the end */
	const struct key *key; /* NULL for no TLS */
	unsigned int outage_limit_s;
	void (*refused)(void *context, const struct error *err); /* a peer was turned away */
	void (*link_changed)(void *context,
			     const struct error *err); /* lost or, with no error, back */
	void (*finished)(void *context,
			 const struct error *err); /* with no error, all pages are here */
	void *context;
};

struct receiver;

/* Waits for a source. Gives its offer, which is untrusted, as is the size of its pages. */
struct receiver *receiver_open(const struct receiver_config *config, struct buffer *offer,
			       struct error *err);

/* For a pager. A read returns no pages: it asks for them, and waits until they are in. */
struct page_source *receiver_pages(struct receiver *receiver);

/* Takes any pre-copy into that pager's client. Returns a file that holds the machine's state. */
int receiver_take_state(struct receiver *receiver, struct pager_client *client, struct error *err);

/* Says that the guest can run here, and returns once it may. The rest arrives in the background. */
int receiver_take_over(struct receiver *receiver, bool *paused, struct error *err);

/* From now on, a read fails rather than wait for a link that is down. */
void receiver_lose_patience(struct receiver *receiver);

/* Call before the pager's client goes; takes NULL. `reason` is NULL if the guest has run here. */
void receiver_close(struct receiver *receiver, const struct error *reason);
