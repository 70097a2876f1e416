#include <sys/socket.h>

#include "vmm/agent/agent.h"
#include "vmm/agent/protocol.h"

/* No signal has a handler here, so these calls are never cut short. */

bool message_send(int connection, unsigned int type, const void *payload, size_t size_bytes)
{
	struct agent_header header = { type, size_bytes };
	struct iovec parts[] = { { &header, sizeof(header) }, { (void *)payload, size_bytes } };
	struct msghdr message = { .msg_iov = parts, .msg_iovlen = 2 };

	return sendmsg(connection, &message, MSG_NOSIGNAL) ==
	       (ssize_t)(sizeof(header) + size_bytes);
}

bool message_receive(int connection, unsigned int *type, void *payload, size_t *size_bytes)
{
	struct agent_header header;

	if (recv(connection, &header, sizeof(header), MSG_WAITALL) != sizeof(header) ||
	    header.size_bytes > AGENT_MAX_PAYLOAD_BYTES)
		return false;
	*type = header.type;
	*size_bytes = header.size_bytes;
	return !*size_bytes ||
	       recv(connection, payload, *size_bytes, MSG_WAITALL) == (ssize_t)*size_bytes;
}
