/* Answers the host's messages on one connection. */
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "vmm/agent/agent.h"
#include "vmm/agent/protocol.h"

static bool send_done(int connection, uint8_t done)
{
	return message_send(connection, AGENT_DONE, &done, sizeof(done));
}

/* For any message but AGENT_RUN. Returns false if the connection is of no more use. */
static bool take_message(int connection, unsigned int type, void *payload, size_t size_bytes,
			 struct preamble *preamble)
{
	if (type == AGENT_WAKE && size_bytes >= sizeof(struct agent_wake)) {
		struct agent_awake answer = wake_kernel(payload);

		return message_send(connection, AGENT_AWAKE, &answer, sizeof(answer));
	}
	if (type == AGENT_CLONE && size_bytes >= sizeof(struct agent_wake)) {
		bool open = wake_clone(connection, payload, preamble);

		free(preamble->options);
		*preamble = (struct preamble){ 0 };
		return open;
	}
	if (type == AGENT_SECRET && size_bytes >= sizeof(struct agent_secret))
		return send_done(connection, wake_take_secret(payload, size_bytes));
	if (type == AGENT_SURVEY)
		return send_done(connection, survey(connection));
	if (type == AGENT_PROBE && size_bytes >= sizeof(struct agent_tunnel))
		return send_done(connection, tunnel_probe(*(struct agent_tunnel *)payload));
	if (type == AGENT_SETTLE && size_bytes)
		return send_done(connection, settle(*(uint8_t *)payload));
	if (type == AGENT_RESIZE && size_bytes >= sizeof(preamble->size)) {
		preamble->size = *(struct agent_size *)payload;
		preamble->wants_terminal = true;
		return true;
	}
	if (type != AGENT_OPTIONS || preamble->options ||
	    !(preamble->options = malloc(size_bytes + 1)))
		return false;
	memcpy(preamble->options, payload, size_bytes);
	preamble->options_bytes = size_bytes;
	return true;
}

void agent_converse(int connection)
{
	_Alignas(uint64_t) char payload[AGENT_MAX_PAYLOAD_BYTES];
	uint8_t features = AGENT_HAS_TUNNELS | AGENT_HAS_OPTIONS | AGENT_HAS_SETTLING |
			   AGENT_HAS_HOOKS | AGENT_HAS_COPIER;
	bool open = message_send(connection, AGENT_HELLO, &features, sizeof(features));
	struct preamble preamble = { 0 };
	unsigned int type = 0;
	size_t size_bytes;

	while (open && (open = message_receive(connection, &type, payload, &size_bytes)) &&
	       type != AGENT_RUN)
		open = take_message(connection, type, payload, size_bytes, &preamble);
	if (open)
		agent_run_command(connection, payload, size_bytes, &preamble);
	else
		close(connection);
	free(preamble.options);
}
