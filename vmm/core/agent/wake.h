/* Has the agent get a guest ready for input, after a restore, a rewind or a pause. */
#pragma once

#include "vmm/core/agent/client.h"

#define MAX_SECRETS	 64
#define MAX_SECRET_BYTES MIB

#define WAKE_OUTPUT_BYTES 4096

struct machine;

struct secret {
	struct agent_secret label;
	struct buffer bytes;
};

/* What each clone is given. */
struct clone_settings {
	struct buffer variables; /* a payload for AGENT_OPTIONS */
	struct secret secrets[MAX_SECRETS];
	size_t secret_count;
	bool is_needed; /* an agent that cannot take them is an error */
};

/* Takes NAME=FILE, and reads the file. No message repeats FILE, which may be the secret itself. */
int clone_settings_add_secret(struct clone_settings *settings, const char *text, struct error *err);
void clone_settings_free(struct clone_settings *settings);

/* What the agent last waited for, and the end of what that printed. Both are fit for a terminal. */
struct wake_log {
	char step[256];
	char output[WAKE_OUTPUT_BYTES + 1];
};

/* Sets the guest's wall clock, and reseeds its kernel. */
int agent_wake(struct agent *agent, struct error *err);

/*
 * Also gives it the settings, which may be NULL, and has its programs reseeded and its hooks run.
 * Fails with ENOEXEC if the guest is not fit for input.
 */
int agent_wake_clone(struct agent *agent, struct machine *machine,
		     const struct clone_settings *settings, struct wake_log *log,
		     struct error *err);
