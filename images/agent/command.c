/* Runs one command, and carries its streams. */
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/pidfd.h>
#include <sys/wait.h>
#include <unistd.h>

#include "images/agent/agent.h"
#include "vmm/session/agent/protocol.h"

/* As a shell has them. */
#define STATUS_CANNOT_RUN 126
#define STATUS_NOT_FOUND  127
#define STATUS_SIGNALLED  128

/* execvp() may copy the list of arguments onto it. */
#define STACK_BYTES (AGENT_MAX_PAYLOAD_BYTES * (sizeof(char *) + 1))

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

struct launch {
	char **words;
	int streams[3];
	int code; /* why it could not be run */
};

/* Has the agent's memory until it execs. It leads a session, so that it can be ended with its
 * children. */
static int launch_command(void *argument)
{
	struct launch *launch = argument;
	sigset_t none;

	setsid();
	for (int i = 0; i < 3; i++)
		dup2(launch->streams[i], i);
	for (int number = 1; number < NSIG; number++)
		signal(number, SIG_DFL);
	sigemptyset(&none);
	sigprocmask(SIG_SETMASK, &none, NULL);
	agent_drop_oom_protection();
	execvp(*launch->words, launch->words);
	launch->code = errno;
	return STATUS_CANNOT_RUN;
}

/* Returns an errno. This is posix_spawnp(), which has no way to change the OOM score. */
static int start(struct job *job, char **words)
{
	char *stack = mmap(NULL, STACK_BYTES, PROT_READ | PROT_WRITE,
			   MAP_PRIVATE | MAP_ANONYMOUS | MAP_STACK, -1, 0);
	struct launch launch = { .words = words };
	int count = 0, ends[2];

	if (stack == MAP_FAILED)
		return errno;
	for (; count < 3 && !pipe2(ends, O_CLOEXEC); count++) {
		launch.streams[count] = ends[count != STDIN_FILENO];
		job->polled[count].fd = ends[count == STDIN_FILENO];
		fcntl(job->polled[count].fd, F_SETFL, O_NONBLOCK);
	}
	job->pid = count < 3 ? -1 :
			       clone(launch_command, stack + STACK_BYTES,
				     CLONE_VM | CLONE_VFORK | SIGCHLD, &launch);
	if (job->pid < 0)
		launch.code = errno;
	else if (launch.code)
		waitpid(job->pid, NULL, 0);
	while (count--)
		close(launch.streams[count]);
	munmap(stack, STACK_BYTES);
	return launch.code;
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
