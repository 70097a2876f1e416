/* JSON values on a stream socket, where they come in pieces and with nothing between them. */
#pragma once

#include "vmm/host/json.h"

#define QMP_MAX_MESSAGE_BYTES (64 * KIB)

struct qmp_stream {
	int fd;
	json_tokener *tokener;
	size_t message_bytes; /* how much of the next value the tokener has had */
	struct buffer input, output;
	int received_fd; /* the last that came with the input and has not been taken, or -1 */
	int fd_to_send;	 /* borrowed, to go with the next output; or -1 */
};

/* Takes over fd. Call qmp_stream_close() even if this fails. */
int qmp_stream_open(struct qmp_stream *stream, int fd, struct error *err);
void qmp_stream_close(struct qmp_stream *stream);

/* Reads once. Returns 0 at the end of the stream, and 1 otherwise. */
int qmp_stream_fill(struct qmp_stream *stream, struct error *err);

/*
 * Returns 1 with the next value, or 0 if it has not all come. Bad JSON fails with EINVAL, and the
 * stream goes on from the next line. After EMSGSIZE it cannot.
 */
int qmp_stream_next(struct qmp_stream *stream, json_object **message, struct error *err);

/* Queues a message, and sends as much as the socket takes. */
int qmp_stream_send(struct qmp_stream *stream, json_object *message, struct error *err);
int qmp_stream_flush(struct qmp_stream *stream, struct error *err);
