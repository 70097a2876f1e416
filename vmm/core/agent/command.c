#include "vmm/core/agent/command.h"

#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "vmm/devices/virtio/block.h"
#include "vmm/host/report.h"
#include "vmm/host/terminal.h"

/* The one after these ends thaw itself, in case the command or the guest does not listen. */
#define MAX_SIGNALS 2

/* For a command that has been killed to say so, and for its disks to be synced. */
#define KILL_NS (10 * NS_PER_S)

#define STUCK_NS	    NS_PER_S
#define BACKGROUND_RETRY_MS 200

enum {
	POLL_AGENT,
	POLL_INPUT,
	POLL_SIGNALS,
	POLL_COUNT,
};

int agent_options_add(struct buffer *options, char kind, const char *text, struct error *err)
{
	bool is_bare = kind == AGENT_OPTION_VARIABLE && !strchr(text, '=');
	const char *value = is_bare ? getenv(text) : NULL;

	if (is_bare && !value)
		return 0;
	if (buffer_append(options, &kind, 1, err) ||
	    buffer_append(options, text, strlen(text) + !value, err))
		return -1;
	if (value && (buffer_append(options, "=", 1, err) ||
		      buffer_append(options, value, strlen(value) + 1, err)))
		return -1;
	if (options->size_bytes > AGENT_MAX_PAYLOAD_BYTES)
		return fail(err, E2BIG, "the variables may have %d KiB in all; pass more in a file",
			    AGENT_MAX_PAYLOAD_BYTES / 1024);
	return 0;
}

static int send_size(struct agent *agent, struct error *err)
{
	struct winsize size = { 0 };

	if (ioctl(STDOUT_FILENO, TIOCGWINSZ, &size))
		ioctl(STDIN_FILENO, TIOCGWINSZ, &size);
	*(struct agent_size *)agent->payload =
		(struct agent_size){ size.ws_row ?: 24, size.ws_col ?: 80 };
	return agent_send(agent, AGENT_RESIZE, sizeof(struct agent_size), err);
}

static int send_signal(struct agent *agent, uint8_t number, struct error *err)
{
	agent->payload[0] = number;
	return agent_send(agent, AGENT_SIGNAL, 1, err);
}

static int send_command(const struct guest_command *command, struct agent *agent, uint32_t flags,
			struct error *err)
{
	const struct buffer *options = &command->options;
	char *next;

	if ((options->size_bytes || command->wants_terminal) &&
	    !(agent->features & AGENT_HAS_OPTIONS))
		return fail(
			err, ENOTSUP,
			"the guest's agent is too old for -e, -w, -u and -t; use 'env' or 'sh -c' in the command, or make the guest again with this thaw");
	if (options->size_bytes) {
		memcpy(agent->payload, options->data, options->size_bytes);
		if (agent_send(agent, AGENT_OPTIONS, options->size_bytes, err))
			return -1;
	}
	if (command->wants_terminal && send_size(agent, err))
		return -1;
	next = mempcpy(agent->payload, &flags, sizeof(flags));
	for (char *const *word = command->words; *word; word++)
		next = stpcpy(next, *word) + 1;
	return agent_send(agent, AGENT_RUN, next - (char *)agent->payload, err);
}

static int send_input(struct agent *agent, struct pollfd *input, struct error *err)
{
	ssize_t size_bytes = read(input->fd, agent->payload, AGENT_CHUNK_BYTES);

	if (size_bytes < 0 && (errno == EAGAIN || errno == EINTR))
		return 0;
	/* The job has been put in the background, and what is being typed is for the shell. */
	if (size_bytes < 0 && errno == EIO && !terminal_is_ours()) {
		poll(NULL, 0, BACKGROUND_RETRY_MS);
		return 0;
	}
	/* As nohup leaves it, it is open only for writing. */
	if (size_bytes < 0 && errno != EBADF)
		return fail_errno(err, "cannot read standard input");
	input->fd = -1;
	return agent_send(agent, AGENT_STDIN, MAX(size_bytes, 0), err);
}

static int pass_signal(const struct guest_command *command, struct agent *agent, struct error *err)
{
	uint8_t number;

	if (read(command->signal_pipe[0], &number, 1) != 1)
		return 0;
	return number == SIGWINCH ? send_size(agent, err) : send_signal(agent, number, err);
}

static int pass_output(struct guest_command *command, struct agent *agent,
		       const struct agent_header *header, struct error *err)
{
	int fd = header->type == AGENT_STDOUT ? command->output_fd : command->error_fd;
	int result;

	if (header->type != AGENT_STDOUT && header->type != AGENT_STDERR)
		return agent_refuse_message(err);
	command->writing_since_ns = monotonic_ns();
	result = fd < 0 ? 0 : agent_write(agent, fd, agent->payload, header->size_bytes, err);
	command->writing_since_ns = 0;
	return result;
}

/* Returns the exit status. The deadline is checked here too, for a command that is never silent. */
static int attend(struct guest_command *command, struct agent *agent,
		  struct pollfd polled[POLL_COUNT], struct error *err)
{
	struct agent_header header;

	while (!agent_poll(agent, polled, POLL_COUNT, 0, err)) {
		if (agent->deadline_ns && monotonic_ns() >= agent->deadline_ns)
			return fail(err, ETIMEDOUT, "the command has run out of time");
		if ((polled[POLL_SIGNALS].revents && pass_signal(command, agent, err)) ||
		    (polled[POLL_INPUT].revents && send_input(agent, &polled[POLL_INPUT], err)))
			break;
		if (!polled[POLL_AGENT].revents)
			continue;
		if (agent_receive(agent, &header,
				  agent->deadline_ns ? agent->deadline_ns + KILL_NS : 0, err))
			break;
		if (header.type == AGENT_EXIT && header.size_bytes)
			return agent->payload[0];
		if (header.type == AGENT_MORE)
			polled[POLL_INPUT].fd = command->input_fd;
		else if (pass_output(command, agent, &header, err))
			break;
	}
	return -1;
}

/* Any agent kills a command whose connection is closed. A newer one can be heard out first. */
static int time_out(struct guest_command *command, struct agent *agent,
		    struct pollfd polled[POLL_COUNT])
{
	struct error ignored;

	command->output_fd = command->error_fd = -1; /* whose reader may be what it waited for */
	agent->deadline_ns = monotonic_ns() + KILL_NS;
	if (agent->features & AGENT_HAS_OPTIONS && !send_signal(agent, SIGKILL, &ignored))
		attend(command, agent, polled, &ignored);
	terminal_restore();
	report("the command was killed after %g seconds; to give it longer, raise --timeout",
	       (double)command->timeout_ns / NS_PER_S);
	return STATUS_TIMED_OUT;
}

static int run(struct agent_job *job, struct agent *agent, struct machine *machine,
	       struct error *err)
{
	struct guest_command *command = container_of(job, struct guest_command, job);
	/* To read its terminal would stop a job that is in the background. */
	int input_fd = terminal_is_ours() ? command->input_fd : -1, status;
	struct pollfd polled[] = { { agent->fd, POLLIN, 0 },
				   { input_fd, POLLIN, 0 },
				   { command->signal_pipe[0], POLLIN, 0 } };
	/* Given the machine, we end it with the command, and the guest's caches with it. */
	uint32_t flags = machine && block_find_external(machine, 0) ? AGENT_RUN_SYNC : 0;

	command->takes_signals = agent->features & AGENT_HAS_OPTIONS;
	if (command->wants_terminal && input_fd >= 0)
		terminal_make_raw(TERMINAL_RAW_BOTH_WAYS);
	agent->deadline_ns = command->timeout_ns ? monotonic_ns() + command->timeout_ns : 0;
	if (send_command(command, agent, flags, err) ||
	    (input_fd < 0 && agent_send(agent, AGENT_STDIN, 0, err)))
		status = -1;
	else
		status = attend(command, agent, polled, err);
	if (status < 0 && err->code == ETIMEDOUT && command->timeout_ns)
		status = time_out(command, agent, polled);
	command->takes_signals = false;
	agent->deadline_ns = 0;
	terminal_restore();
	return status;
}

/* This is safe in a signal handler. */
static bool take_signal(struct agent_job *job, int number)
{
	struct guest_command *command = container_of(job, struct guest_command, job);
	uint64_t since_ns = command->writing_since_ns;

	/* It would wait behind output that nobody is reading. */
	if (since_ns && monotonic_ns() - since_ns > STUCK_NS)
		return false;
	if (!command->takes_signals ||
	    (number != SIGINT && number != SIGTERM && number != SIGWINCH))
		return false;
	if (number == SIGWINCH ? !command->wants_terminal : command->signal_count++ >= MAX_SIGNALS)
		return false;
	return write(command->signal_pipe[1], &(uint8_t){ number }, 1) == 1;
}

int guest_command_init(struct guest_command *command, struct error *err)
{
	size_t size_bytes = sizeof(uint32_t);

	command->job = (struct agent_job){ run, take_signal, "the command had ended" };
	command->input_fd = STDIN_FILENO;
	command->output_fd = STDOUT_FILENO;
	command->error_fd = STDERR_FILENO;
	for (char *const *word = command->words; *word; word++)
		size_bytes += strlen(*word) + 1;
	if (size_bytes > AGENT_MAX_PAYLOAD_BYTES)
		return fail(err, E2BIG,
			    "a command may have %d KiB in all; pass more on standard input",
			    AGENT_MAX_PAYLOAD_BYTES / 1024);
	if (pipe2(command->signal_pipe, O_CLOEXEC | O_NONBLOCK))
		return fail_errno(err, "cannot make a pipe");
	return 0;
}

void guest_command_free(struct guest_command *command)
{
	for (int i = 0; i < 2 && command->signal_pipe[i]; i++)
		close(command->signal_pipe[i]);
	buffer_free(&command->options);
}
