/* Runs one command, and carries its streams. */
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/pidfd.h>
#include <sys/wait.h>
#include <unistd.h>

#include "images/agent/agent.h"
#include "vmm/agent/protocol.h"

/* As a shell has them. */
#define STATUS_CANNOT_RUN 126
#define STATUS_NOT_FOUND  127
#define STATUS_SIGNALLED  128

/* After the three standard streams. */
enum {
	POLL_HOST = 3,
	POLL_EXIT,
	POLL_COUNT,
};

struct job {
	pid_t pid;
	struct pollfd polled[POLL_COUNT];
	char *input; /* has room for any payload */
	size_t input_bytes, input_done;
	char output[AGENT_CHUNK_BYTES];
};

static void close_stream(struct job *job, int which)
{
	if (job->polled[which].fd >= 0)
		close(job->polled[which].fd);
	job->polled[which].fd = -1;
}

static char **split(char *text, size_t size_bytes)
{
	size_t count = 0;
	char **words;

	for (size_t i = 0; i < size_bytes; i++)
		count += !text[i];
	words = count ? calloc(count + 1, sizeof(*words)) : NULL;
	for (size_t i = 0; words && i < count; i++, text += strlen(text) + 1)
		words[i] = text;
	return words;
}

/* Returns an errno. The command leads a session, so that it can be ended with its children. */
static int start(struct job *job, char **words)
{
	posix_spawn_file_actions_t actions;
	posix_spawnattr_t attributes;
	int theirs[3], count = 0, ends[2], code;
	sigset_t all;

	sigfillset(&all);
	posix_spawnattr_init(&attributes);
	posix_spawnattr_setsigdefault(&attributes, &all);
	posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSID | POSIX_SPAWN_SETSIGDEF);
	posix_spawn_file_actions_init(&actions);
	for (; count < 3 && !pipe2(ends, O_CLOEXEC); count++) {
		theirs[count] = ends[count != STDIN_FILENO];
		job->polled[count].fd = ends[count == STDIN_FILENO];
		fcntl(job->polled[count].fd, F_SETFL, O_NONBLOCK);
		posix_spawn_file_actions_adddup2(&actions, theirs[count], count);
	}
	code = count < 3 ? errno :
			   posix_spawnp(&job->pid, *words, &actions, &attributes, words, environ);
	while (count--)
		close(theirs[count]);
	posix_spawn_file_actions_destroy(&actions);
	posix_spawnattr_destroy(&attributes);
	return code;
}

/* Returns how many bytes there were, or -1 if the host has gone. */
static ssize_t pass_output(struct job *job, int which)
{
	ssize_t size_bytes = read(job->polled[which].fd, job->output, sizeof(job->output));
	int host = job->polled[POLL_HOST].fd;

	if (!size_bytes)
		close_stream(job, which);
	if (size_bytes <= 0)
		return 0;
	return host < 0 || message_send(host, which == STDOUT_FILENO ? AGENT_STDOUT : AGENT_STDERR,
					job->output, size_bytes) ?
		       size_bytes :
		       -1;
}

static bool take_input(struct job *job)
{
	unsigned int type;

	job->input_done = 0;
	if (!message_receive(job->polled[POLL_HOST].fd, &type, job->input, &job->input_bytes) ||
	    type != AGENT_STDIN)
		return false;
	if (!job->input_bytes)
		close_stream(job, STDIN_FILENO);
	job->polled[STDIN_FILENO].events = POLLOUT;
	return true;
}

/* A command that has closed its input is sent no more. */
static bool pass_input(struct job *job)
{
	struct pollfd *input = &job->polled[STDIN_FILENO];
	ssize_t written = input->revents & POLLERR ? -1 :
						     write(input->fd, job->input + job->input_done,
							   job->input_bytes - job->input_done);

	if (written < 0) {
		close_stream(job, STDIN_FILENO);
		return true;
	}
	job->input_done += written;
	if (job->input_done < job->input_bytes)
		return true;
	input->events = 0;
	return message_send(job->polled[POLL_HOST].fd, AGENT_MORE, NULL, 0);
}

/* Returns false if the host goes before the command has ended. */
static bool attend(struct job *job)
{
	struct pollfd *polled = job->polled;

	while (poll(polled, POLL_COUNT, -1) > 0 && !polled[POLL_EXIT].revents) {
		if ((polled[STDOUT_FILENO].revents && pass_output(job, STDOUT_FILENO) < 0) ||
		    (polled[STDERR_FILENO].revents && pass_output(job, STDERR_FILENO) < 0) ||
		    (polled[STDIN_FILENO].revents && !pass_input(job)) ||
		    (polled[POLL_HOST].revents && !take_input(job)))
			return false;
	}
	/* Just what it left behind: a child of its own may go on writing for ever. */
	for (int which = STDOUT_FILENO; which <= STDERR_FILENO; which++) {
		int left_bytes = 0;

		ioctl(polled[which].fd, FIONREAD, &left_bytes);
		for (ssize_t passed = 1; left_bytes > 0 && passed > 0; left_bytes -= passed)
			passed = pass_output(job, which);
	}
	return true;
}

static uint8_t run(struct job *job, char **words)
{
	int code = words ? start(job, words) : EINVAL, status;

	if (code) {
		snprintf(job->output, sizeof(job->output),
			 "thaw: cannot run '%.4096s' in the guest: %s\n", words ? *words : "",
			 strerror(code));
		message_send(job->polled[POLL_HOST].fd, AGENT_STDERR, job->output,
			     strlen(job->output));
		return code == ENOENT ? STATUS_NOT_FOUND : STATUS_CANNOT_RUN;
	}
	job->polled[POLL_EXIT].fd = pidfd_open(job->pid, 0);
	if (job->polled[POLL_EXIT].fd < 0 || !attend(job))
		kill(-job->pid, SIGKILL);
	waitpid(job->pid, &status, 0);
	return WIFSIGNALED(status) ? STATUS_SIGNALLED + WTERMSIG(status) : WEXITSTATUS(status);
}

/* A daemon that the command has started must not die of a broken pipe. */
static void discard_output(struct job *job)
{
	struct pollfd *polled = job->polled;

	while ((polled[STDOUT_FILENO].fd >= 0 || polled[STDERR_FILENO].fd >= 0) &&
	       poll(polled, POLL_COUNT, -1) > 0) {
		pass_output(job, STDOUT_FILENO);
		pass_output(job, STDERR_FILENO);
	}
}

void agent_run_command(int connection, char *payload, size_t size_bytes)
{
	struct job job;
	uint32_t flags = 0;
	char **words = size_bytes > sizeof(flags) ?
			       split(payload + sizeof(flags), size_bytes - sizeof(flags)) :
			       NULL;
	uint8_t status;

	memcpy(&flags, payload, words ? sizeof(flags) : 0);
	for (int i = 0; i < POLL_COUNT; i++)
		job.polled[i] =
			(struct pollfd){ .fd = -1, .events = i == STDIN_FILENO ? 0 : POLLIN };
	job.polled[POLL_HOST].fd = connection;
	job.input = payload;
	status = run(&job, words);
	if (flags & AGENT_RUN_SYNC)
		sync();
	message_send(connection, AGENT_EXIT, &status, sizeof(status));

	free(words);
	close_stream(&job, STDIN_FILENO);
	close_stream(&job, POLL_HOST);
	close_stream(&job, POLL_EXIT);
	discard_output(&job);
}
