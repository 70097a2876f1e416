/*
 * Firecracker's message to its page fault handler: one JSON array of regions, with a userfaultfd
 * attached. It has no framing, gets no reply, and may come in any number of pieces.
 */
#pragma once

#include "restore/pager/regions.h"
#include "restore/uffd.h"

/* Start with handshake_init(). */
struct handshake {
	struct uffd uffd; /* its fd is -1 until it has come */
	struct buffer regions;

	enum {
		BEFORE_ARRAY,
		IN_ELEMENT,
		AFTER_ELEMENT,
		COMPLETE
	} stage;
	struct json_tokener *tokener;
	size_t element_bytes;
};

void handshake_init(struct handshake *handshake);

/* Leaves the descriptor open. */
void handshake_free(struct handshake *handshake);

/* Takes what a non-blocking socket has. Returns 1 once the message is whole, and 0 until then. */
int handshake_receive(struct handshake *handshake, int socket_fd, struct error *err);

/* The same, for bytes that have been received. */
int handshake_parse(struct handshake *handshake, const char *text, size_t size_bytes,
		    struct error *err);
