/* A connection between the two sides of a migration, and its messages. docs/format.md has them. */
#pragma once

#include <assert.h>

#include "restore/migration/tls.h"
#include "snapshot-format/pages/pages.h"

#define MIGRATION_MAGIC	  "THAWMOVE"
#define MIGRATION_VERSION 1
#define MAX_PAYLOAD_BYTES WINDOW_BYTES

/* Most of it is what the guest wrote to copy-on-write disks. */
#define MAX_STATE_BYTES (64 * GIB)

/* The destination allows this for a whole handshake, and the source for each step. */
#define HANDSHAKE_LIMIT_MS 10000

enum message_type {
	/* From the source. */
	MESSAGE_HELLO = 1, /* a struct hello, first on each connection */
	MESSAGE_OFFER, /* what it takes to create the machine; `window` is the number of pages */
	MESSAGE_PAGES,
	MESSAGE_STALE, /* windows and masks, of pages that have changed since they were sent */
	MESSAGE_STATE, /* a piece of the `window` bytes of the machine's state; the last is empty */
	MESSAGE_GO, /* the guest is the destination's now; `window` is 1 if it is to stay paused */
	MESSAGE_BYE,

	/* From the destination, on the urgent connection. */
	MESSAGE_HAVE, /* on a new connection: masks of the pages that it has, from `window` on */
	MESSAGE_ACCEPT,
	MESSAGE_WANT,  /* `pages` of `window` */
	MESSAGE_READY, /* to run the guest */
	MESSAGE_DONE,  /* it needs no more pages */

	MESSAGE_ERROR, /* from either, as its last: a text */
};

struct message {
	uint32_t type, size_bytes;
	uint64_t window;
	uint64_t pages;
	uint64_t data, bad; /* the payload is the data pages; those in neither are zero */
	uint64_t payload_checksum;
	uint64_t checksum; /* of the bytes before it */
};
static_assert(sizeof(struct message) == 56, "");

enum role {
	ROLE_STREAM,
	ROLE_URGENT,
	ROLES,
};

struct hello {
	char magic[8];
	uint32_t version, role;
	uint64_t attempt; /* 0 at first, and more for each pair of connections since */
	uint8_t id[16];
};
static_assert(sizeof(struct hello) == 40, "");

/* One thread may send while another receives. */
struct channel {
	int fd;		      /* -1 when it is closed */
	int stop_fd;	      /* once this is readable, every wait fails with ECANCELED */
	int limit_ms;	      /* on each wait, or -1 */
	uint64_t deadline_ns; /* takes the place of that, until the peer has greeted us */
	struct tls *tls;
	struct buffer unsent;
	uint8_t *payload; /* of the last message received */
	uint8_t *ahead;	  /* what has been read beyond that */
	size_t ahead_start, ahead_end;
};

/* Takes over fd, even on failure. `key` is NULL for no TLS. The channel must not be moved. */
int channel_open(struct channel *channel, int fd, int stop_fd, const struct key *key, bool server,
		 struct error *err);
void channel_close(struct channel *channel);

/* Makes whoever is using it fail. */
void channel_cut(const struct channel *channel);

/* Small messages wait for one that is not, or for channel_flush(). */
int channel_queue(struct channel *channel, struct message message, const void *payload,
		  struct error *err);
int channel_flush(struct channel *channel, struct error *err);

/* The two together. */
int channel_send(struct channel *channel, struct message message, const void *payload,
		 struct error *err);

/* Tells the peer why we are giving up, if that takes no time. */
void channel_send_error(struct channel *channel, const struct error *reason);

/* Checks it too. The peer's MESSAGE_ERROR is a failure with EREMOTEIO, and its text. */
int channel_receive(struct channel *channel, struct message *message, struct error *err);

/* The same, and it must be of this type. */
int channel_expect(struct channel *channel, enum message_type type, struct message *message,
		   struct error *err);

#define fail_protocol(err) \
	fail(err, EPROTO,  \
	     "the other side does not follow the protocol; use the same version of thaw on both sides")
