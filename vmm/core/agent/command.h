/* Runs a command in a guest, as `docker exec` would. */
#pragma once

#include "vmm/core/agent/job.h"

/* As timeout(1) has it. */
#define STATUS_TIMED_OUT 124

struct guest_command {
	struct agent_job job;

	/* Set by the owner, like the standard streams after guest_command_init(). */
	char *const *words;
	struct buffer options; /* the payload of AGENT_OPTIONS */
	bool wants_terminal;
	uint64_t timeout_ns;		   /* 0 for none */
	int input_fd, output_fd, error_fd; /* each may be -1 */

	int signal_pipe[2];
	atomic_bool takes_signals;
	atomic_uint signal_count;
	_Atomic uint64_t writing_since_ns; /* 0 unless it is passing output on */
};

/* Call guest_command_free() afterwards, even if this fails. It fails if the command is too long. */
int guest_command_init(struct guest_command *command, struct error *err);
void guest_command_free(struct guest_command *command);

/* `kind` is an AGENT_OPTION_*. A variable with no value gets ours, if we have one. */
int agent_options_add(struct buffer *options, char kind, const char *text, struct error *err);
