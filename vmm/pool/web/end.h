/* A stream socket in an epoll that is triggered by edges, with what is known of its state. */
#pragma once

#include "snapshot-format/base/util.h"

struct end {
	int fd;		     /* -1 once it is closed */
	const int *epoll_fd; /* which is -1 once that is */
	void *owner;
	bool is_readable, is_writable;
	bool is_leaving; /* its peer has sent all, though that may not have been read yet */
	bool has_ended;	 /* there is nothing more to read */
	bool is_broken;	 /* nothing more can be written */
};

/* Takes over fd. Call end_close() afterwards, even if this fails. Its events point to it. */
int end_open(struct end *end, int fd, const int *epoll_fd, void *owner);
void end_close(struct end *end);

/* For one that would be reset when it is closed: sends the end of the stream instead. */
void end_close_in_order(struct end *end);

void end_note_events(struct end *end, uint32_t events);

/* Each returns how many bytes it has moved, without waiting. */
size_t end_receive(struct end *end, void *bytes, size_t room_bytes, int flags);
size_t end_send(struct end *end, const void *bytes, size_t size_bytes);
