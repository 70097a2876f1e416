#include "vmm/pool/web/end.h"

#include <sys/epoll.h>
#include <sys/socket.h>
#include <unistd.h>

int end_open(struct end *end, int fd, const int *epoll_fd, void *owner)
{
	struct epoll_event event = { EPOLLIN | EPOLLOUT | EPOLLRDHUP | EPOLLET, { .ptr = end } };

	*end = (struct end){ fd, epoll_fd, owner, .is_readable = true, .is_writable = true };
	return epoll_ctl(*epoll_fd, EPOLL_CTL_ADD, fd, &event);
}

/* A process that has just been forked may have it too, which would keep it in the epoll. */
void end_close(struct end *end)
{
	if (end->fd < 0)
		return;
	if (*end->epoll_fd >= 0)
		epoll_ctl(*end->epoll_fd, EPOLL_CTL_DEL, end->fd, NULL);
	close(end->fd);
	*end = (struct end){ .fd = -1 };
}

void end_close_in_order(struct end *end)
{
	setsockopt(end->fd, SOL_SOCKET, SO_LINGER, &(struct linger){ 0 }, sizeof(struct linger));
	shutdown(end->fd, SHUT_WR);
}

void end_note_events(struct end *end, uint32_t events)
{
	end->is_readable |= events & (EPOLLIN | EPOLLRDHUP | EPOLLHUP | EPOLLERR);
	end->is_writable |= events & EPOLLOUT;
	end->is_leaving |= events & EPOLLRDHUP;
	end->is_broken |= events & EPOLLERR;
}

size_t end_receive(struct end *end, void *bytes, size_t room_bytes, int flags)
{
	ssize_t size_bytes;

	if (!end->is_readable || end->has_ended)
		return 0;
	size_bytes = recv(end->fd, bytes, room_bytes, flags | MSG_DONTWAIT);
	if (size_bytes > 0)
		return size_bytes;
	end->is_readable = false;
	end->has_ended = !size_bytes || errno != EAGAIN;
	end->is_broken |= size_bytes && errno != EAGAIN;
	return 0;
}

size_t end_send(struct end *end, const void *bytes, size_t size_bytes)
{
	ssize_t sent_bytes;

	if (!end->is_writable || end->is_broken || !size_bytes)
		return 0;
	sent_bytes = send(end->fd, bytes, size_bytes, MSG_DONTWAIT | MSG_NOSIGNAL);
	if (sent_bytes >= 0)
		return sent_bytes;
	end->is_writable = false;
	end->is_broken = errno != EAGAIN;
	return 0;
}
