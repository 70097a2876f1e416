#include "vmm/core/agent/wake.h"

#include <string.h>
#include <time.h>

#include "vmm/machine/machine.h"

/* An older agent sets the time that it was sent, so it is sent another if that took this long. */
#define SLOW_WAKE_NS (NS_PER_S / 2)
#define MAX_WAKES    10

static int name_secret(struct clone_settings *settings, const char *text, struct error *err)
{
	char *name = settings->secrets[settings->secret_count].label.name;
	size_t length = strcspn(text, "=");

	if (!length || !text[length] || !text[length + 1])
		return fail(err, EINVAL, "--secret takes NAME=FILE, as in token=./token.txt");
	*(char *)mempcpy(name, text, MIN(length, NAME_MAX)) = '\0';
	if (length > NAME_MAX || strchr(name, '/') || !strcmp(name, ".") || !strcmp(name, ".."))
		return fail(
			err, EINVAL,
			"a secret's NAME becomes a file in /run/secrets, so it has no slash, and at most %d bytes",
			NAME_MAX);
	for (size_t i = 0; i < settings->secret_count; i++) {
		if (!strcmp(settings->secrets[i].label.name, name))
			return fail(err, EINVAL, "two secrets are named %s; rename one", name);
	}
	return 0;
}

int clone_settings_add_secret(struct clone_settings *settings, const char *text, struct error *err)
{
	struct secret *secret = &settings->secrets[settings->secret_count];
	int code;

	if (settings->secret_count == MAX_SECRETS)
		return fail(err, EINVAL, "a guest takes %d secrets; put several in one file",
			    MAX_SECRETS);
	if (name_secret(settings, text, err))
		return -1;
	settings->secret_count++;
	if (!buffer_read_file(&secret->bytes, strchr(text, '=') + 1, MAX_SECRET_BYTES, err))
		return 0;
	code = err->code;
	if (code == EFBIG)
		return fail(err, code, "the secret %s has over 1 MiB; pass a key to it instead",
			    secret->label.name);
	return fail(
		err, code,
		"cannot read the file of the secret %s: %s; give NAME=FILE, and not the secret itself",
		secret->label.name, strerror(code));
}

void clone_settings_free(struct clone_settings *settings)
{
	buffer_free(&settings->variables);
	for (size_t i = 0; i < settings->secret_count; i++)
		buffer_free(&settings->secrets[i].bytes);
}

/* The time is taken once the agent is waiting for it, so that it does not grow old on the way. */
static int send_news(struct agent *agent, enum agent_message type, struct error *err)
{
	struct agent_wake *wake = (void *)agent->payload;
	struct timespec now;

	if (random_fill(wake->seed, sizeof(wake->seed), err))
		return -1;
	clock_gettime(CLOCK_REALTIME, &now);
	wake->realtime_ns = now.tv_sec * NS_PER_S + now.tv_nsec;
	return agent_send(agent, type, sizeof(*wake), err);
}

static int take_answer(struct agent *agent, const struct agent_header *header, struct error *err)
{
	struct agent_awake answer = { 0 };

	if (header->type != AGENT_AWAKE)
		return agent_refuse_message(err);
	memcpy(&answer, agent->payload, MIN(header->size_bytes, sizeof(answer)));
	agent->reads_host_clock = answer.exact;
	if (!answer.done)
		return fail(
			err, EPERM,
			"the guest's agent cannot set its clock and reseed; start the agent as root");
	return 0;
}

int agent_wake(struct agent *agent, struct error *err)
{
	for (int wakes = 0; wakes < MAX_WAKES; wakes++) {
		uint64_t start_ns = monotonic_ns();
		struct agent_header header;

		if (send_news(agent, AGENT_WAKE, err) || agent_receive(agent, &header, 0, err))
			return -1;
		if (take_answer(agent, &header, err))
			return -1;
		if (agent->reads_host_clock || monotonic_ns() - start_ns < SLOW_WAKE_NS)
			break;
	}
	return 0;
}

static int send_secret(struct agent *agent, const struct secret *secret, struct error *err)
{
	struct agent_secret *label = (void *)agent->payload;
	size_t offset = 0;

	do {
		size_t part_bytes = MIN(secret->bytes.size_bytes - offset, AGENT_CHUNK_BYTES);
		int written;

		*label = secret->label;
		label->offset = offset;
		memcpy(label + 1, secret->bytes.data + offset, part_bytes);
		written =
			agent_ask(agent, AGENT_SECRET, label, sizeof(*label) + part_bytes, 0, err);
		if (written < 0)
			return -1;
		if (!written)
			return fail(
				err, ENOEXEC,
				"the guest cannot write /run/secrets/%s; check that its /run is a folder, and that it has memory to spare",
				secret->label.name);
		offset += part_bytes;
	} while (offset < secret->bytes.size_bytes);
	return 0;
}

static int send_settings(struct agent *agent, const struct clone_settings *settings,
			 struct error *err)
{
	const struct buffer *variables = &settings->variables;

	for (size_t i = 0; i < settings->secret_count; i++) {
		if (send_secret(agent, &settings->secrets[i], err))
			return -1;
	}
	if (!variables->size_bytes)
		return 0;
	memcpy(agent->payload, variables->data, variables->size_bytes);
	return agent_send(agent, AGENT_OPTIONS, variables->size_bytes, err);
}

/* Returns false for a message that is not for the log. */
static bool add_to_log(struct wake_log *log, const struct agent_header *header,
		       const uint8_t *payload)
{
	if (header->type == AGENT_STEP) {
		*log->step = *log->output = '\0';
		text_add_tail(log->step, sizeof(log->step), payload,
			      MIN(header->size_bytes, sizeof(log->step) - 1));
	} else if (header->type == AGENT_STDOUT || header->type == AGENT_STDERR) {
		text_add_tail(log->output, sizeof(log->output), payload, header->size_bytes);
	} else {
		return false;
	}
	return true;
}

int agent_wake_clone(struct agent *agent, struct machine *machine,
		     const struct clone_settings *settings, struct wake_log *log, struct error *err)
{
	struct agent_header header;

	if (!(agent->features & AGENT_HAS_HOOKS) && settings && settings->is_needed)
		return fail(
			err, ENOEXEC,
			"the guest's agent is too old to give a clone variables and secrets; make the guest again with this thaw, or leave out -e and --secret");
	if (!(agent->features & AGENT_HAS_HOOKS))
		return agent_wake(agent, err);
	if (settings && send_settings(agent, settings, err))
		return -1;
	if (send_news(agent, AGENT_CLONE, err))
		return -1;
	while (!agent_receive(agent, &header, 0, err)) {
		if (header.type == AGENT_EXIT && header.size_bytes)
			return fail(err, ENOEXEC,
				    "%s failed with status %d, so the guest was given no input",
				    log->step, *agent->payload);
		if (header.type == AGENT_AWAKE) {
			*log->step = *log->output = '\0';
			return take_answer(agent, &header, err);
		}
		if (!add_to_log(log, &header, agent->payload))
			return fail(
				err, ENOEXEC,
				"the guest's agent has broken off its wake; make the guest again");
		machine_woke(machine, WAKING_RESEED | WAKING_CLOCK);
	}
	return -1;
}
