/* Runs one command, and carries its streams. */
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/pidfd.h>
#include <sys/wait.h>
#include <termios.h>
#include <unistd.h>

#include "vmm/agent/agent.h"
#include "vmm/agent/process.h"

/* execvp() may copy the list of arguments onto it. */
#define STACK_BYTES (AGENT_MAX_PAYLOAD_BYTES * (sizeof(char *) + 1))

/* More than a terminal can hold. */
#define TERMINAL_BYTES (256 * 1024)

#define END_AGAIN_MS 500

#define OOM_SCORE "/proc/self/oom_score_adj"

/* After the three standard streams. */
enum {
	POLL_HOST = 3,
	POLL_EXIT,
	POLL_COUNT,
};

struct job {
	struct process process;
	int streams[3]; /* the command's ends, until it has them */
	pid_t pid;
	struct pollfd polled[POLL_COUNT];
	char *input, *message; /* each has room for any payload */
	size_t input_bytes, input_done;
	bool repeats_end; /* of its terminal's input */
	bool has_no_input;
	char output[AGENT_CHUNK_BYTES];
};

/* Fixed before the first thread starts. */
static char first_oom_score[16] = "0";
static sigset_t ignored;

void command_prepare(void)
{
	int fd = open(OOM_SCORE, O_RDONLY | O_CLOEXEC);
	struct sigaction action;

	if (read(fd, first_oom_score, sizeof(first_oom_score) - 1) > 0)
		write_setting(OOM_SCORE, "-1000");
	close(fd);
	signal(SIGPIPE, SIG_IGN);
	for (int number = 1; number < NSIG; number++) {
		if (!sigaction(number, NULL, &action) && action.sa_handler == SIG_IGN)
			sigaddset(&ignored, number);
	}
}

static void close_stream(struct job *job, int which)
{
	if (job->polled[which].fd >= 0)
		close(job->polled[which].fd);
	job->polled[which].fd = -1;
}

/*
 * Has the agent's memory until it execs. It leads a session, so that it can be ended with its
 * children.
 */
static int launch_command(void *argument)
{
	struct job *job = argument;
	sigset_t none;

	setsid();
	for (int i = 0; i < 3; i++)
		dup2(job->streams[i], i);
	if (job->process.has_terminal)
		ioctl(STDIN_FILENO, TIOCSCTTY, 0);
	for (int number = 1; number < NSIG; number++) {
		if (sigismember(&ignored, number))
			signal(number, SIG_DFL);
	}
	sigemptyset(&none);
	sigprocmask(SIG_SETMASK, &none, NULL);
	write_setting(OOM_SCORE, first_oom_score);
	process_exec(&job->process);
	return job->process.status;
}

static bool open_pipes(struct job *job)
{
	for (int i = 0, ends[2]; i < 3; i++) {
		if (pipe2(ends, O_CLOEXEC))
			return false;
		job->streams[i] = ends[i != STDIN_FILENO];
		job->polled[i].fd = ends[i == STDIN_FILENO];
		fcntl(job->polled[i].fd, F_SETFL, O_NONBLOCK);
	}
	return true;
}

static void resize(const struct job *job, struct agent_size size)
{
	ioctl(job->polled[STDOUT_FILENO].fd, TIOCSWINSZ,
	      &(struct winsize){ .ws_row = size.rows, .ws_col = size.columns });
}

static bool open_terminal(struct job *job, struct agent_size size)
{
	int master = open("/dev/ptmx", O_RDWR | O_NOCTTY | O_NONBLOCK | O_CLOEXEC);

	job->polled[STDOUT_FILENO].fd = master;
	job->polled[STDIN_FILENO].fd = fcntl(master, F_DUPFD_CLOEXEC, 0);
	if (job->polled[STDIN_FILENO].fd < 0 || unlockpt(master))
		return false;
	resize(job, size);
	for (int i = 0; i < 3; i++) {
		job->streams[i] = ioctl(master, TIOCGPTPEER, O_RDWR | O_NOCTTY | O_CLOEXEC);
		if (job->streams[i] < 0)
			return false;
	}
	return true;
}

/* This is posix_spawnp(), which has no way to change the OOM score or the user. */
static bool start(struct job *job, struct agent_size size)
{
	_Alignas(16) char stack[STACK_BYTES];
	struct process *process = &job->process;

	job->pid = -1;
	if (process->has_terminal ? open_terminal(job, size) : open_pipes(job))
		job->pid = clone(launch_command, stack + STACK_BYTES,
				 CLONE_VM | CLONE_VFORK | SIGCHLD, job);
	if (job->pid < 0)
		process_fail(process, "run", *process->words);
	else if (process->status)
		waitpid(job->pid, NULL, 0);
	for (int i = 0; i < 3 && job->streams[i] >= 0; i++)
		close(job->streams[i]);
	return !process->status;
}

/* Returns how many bytes there were, or -1 if the host has gone. */
static ssize_t pass_output(struct job *job, int which)
{
	ssize_t size_bytes = read(job->polled[which].fd, job->output, sizeof(job->output));
	int host = job->polled[POLL_HOST].fd;

	/* That is how a terminal says that nobody has it open. */
	if (!size_bytes || (size_bytes < 0 && errno == EIO))
		close_stream(job, which);
	if (size_bytes <= 0)
		return 0;
	return host < 0 || message_send(host, which == STDOUT_FILENO ? AGENT_STDOUT : AGENT_STDERR,
					job->output, size_bytes) ?
		       size_bytes :
		       -1;
}

/*
 * A terminal has no end but a key. The first may only finish a line, and a program that then turns
 * to raw mode, as readline does, loses both. So they are typed again whenever all is quiet.
 */
static void end_input(struct job *job)
{
	int fd = job->polled[STDOUT_FILENO].fd;
	struct termios mode;

	job->repeats_end = job->process.has_terminal && !tcgetattr(fd, &mode) &&
			   write(fd, (cc_t[]){ mode.c_cc[VEOF], mode.c_cc[VEOF] }, 2) > 0;
	close_stream(job, STDIN_FILENO);
}

static bool take_message(struct job *job)
{
	char *payload = job->message;
	unsigned int type;
	size_t size_bytes;

	if (!message_receive(job->polled[POLL_HOST].fd, &type, payload, &size_bytes))
		return false;
	if (type == AGENT_SIGNAL && size_bytes) {
		kill(-job->pid, *payload);
	} else if (type == AGENT_RESIZE && size_bytes >= sizeof(struct agent_size)) {
		resize(job, *(struct agent_size *)payload);
	} else if (type == AGENT_STDIN && !size_bytes) {
		end_input(job);
	} else if (type == AGENT_STDIN) {
		job->message = job->input;
		job->input = payload;
		job->input_bytes = size_bytes;
		job->input_done = 0;
		job->polled[STDIN_FILENO].events = POLLOUT;
	} else {
		return false;
	}
	return true;
}

/* A command that has closed its input is sent no more. */
static bool pass_input(struct job *job)
{
	struct pollfd *input = &job->polled[STDIN_FILENO];
	ssize_t written = input->revents & (POLLERR | POLLHUP) ?
				  -1 :
				  write(input->fd, job->input + job->input_done,
					job->input_bytes - job->input_done);

	if (written < 0 && input->revents == POLLOUT && errno == EAGAIN)
		return true;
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
	int ready;

	while ((ready = poll(polled, POLL_COUNT, job->repeats_end ? END_AGAIN_MS : -1)) >= 0 &&
	       !polled[POLL_EXIT].revents) {
		if (!ready)
			end_input(job);
		if ((polled[STDOUT_FILENO].revents && pass_output(job, STDOUT_FILENO) < 0) ||
		    (polled[STDERR_FILENO].revents && pass_output(job, STDERR_FILENO) < 0) ||
		    (polled[STDIN_FILENO].revents && !pass_input(job)) ||
		    (polled[POLL_HOST].revents && !take_message(job)))
			return false;
	}
	/* Just what it left behind: a child of its own may go on writing for ever. */
	for (int which = STDOUT_FILENO; which <= STDERR_FILENO; which++) {
		int left_bytes = TERMINAL_BYTES; /* which does not count what is on its way */

		if (!job->process.has_terminal)
			ioctl(polled[which].fd, FIONREAD, &left_bytes);
		for (ssize_t passed = 1; left_bytes > 0 && passed > 0; left_bytes -= passed)
			passed = pass_output(job, which);
	}
	return true;
}

static uint8_t run(struct job *job, struct agent_size size)
{
	int status;

	if (!process_prepare(&job->process) || !start(job, size)) {
		process_explain(&job->process, job->output, sizeof(job->output));
		message_send(job->polled[POLL_HOST].fd, AGENT_STDERR, job->output,
			     strlen(job->output));
		return job->process.status;
	}
	if (job->has_no_input)
		close_stream(job, STDIN_FILENO);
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

/* A job is large, and only the parts that it uses should be touched. */
static void init_job(struct job *job, int connection, char *payload)
{
	memset(&job->process, 0, offsetof(struct process, user));
	for (int i = 0; i < POLL_COUNT; i++)
		job->polled[i] =
			(struct pollfd){ .fd = -1, .events = i == STDIN_FILENO ? 0 : POLLIN };
	memset(job->streams, -1, sizeof(job->streams));
	job->polled[POLL_HOST].fd = connection;
	job->input = payload;
	job->repeats_end = job->has_no_input = false;
}

void agent_run_command(int connection, char *payload, size_t size_bytes,
		       const struct preamble *preamble)
{
	_Alignas(uint64_t) char spare[AGENT_MAX_PAYLOAD_BYTES];
	uint32_t flags;
	struct job job;

	init_job(&job, connection, payload);
	job.message = spare;
	job.process.has_terminal = preamble->wants_terminal;
	job.process.options = split_texts(preamble->options, preamble->options_bytes);
	if (size_bytes > sizeof(flags))
		job.process.words =
			split_texts(payload + sizeof(flags), size_bytes - sizeof(flags));
	if (job.process.words) {
		uint8_t status;

		memcpy(&flags, payload, sizeof(flags));
		status = run(&job, preamble->size);
		if (flags & AGENT_RUN_SYNC)
			sync();
		message_send(connection, AGENT_EXIT, &status, sizeof(status));
	}
	free(job.process.words);
	free(job.process.options);
	process_free(&job.process);
	close_stream(&job, STDIN_FILENO);
	close_stream(&job, POLL_HOST);
	close_stream(&job, POLL_EXIT);
	if (job.process.has_terminal)
		close_stream(&job, STDOUT_FILENO); /* which hangs it up */
	discard_output(&job);
}

static void *discard_in_background(void *job)
{
	discard_output(job);
	free(job);
	return NULL;
}

/* The wake cannot wait for a daemon that a hook has started. */
static void leave_output(struct job *job)
{
	struct job *rest;
	pthread_t thread;

	for (int which = STDOUT_FILENO; which <= STDERR_FILENO; which++) {
		if (poll(&job->polled[which], 1, 0) > 0 && job->polled[which].revents & POLLHUP)
			close_stream(job, which);
	}
	if (job->polled[STDOUT_FILENO].fd < 0 && job->polled[STDERR_FILENO].fd < 0)
		return;
	rest = malloc(sizeof(*rest));
	if (!rest)
		return;
	memcpy(rest->polled, job->polled, sizeof(job->polled));
	if (pthread_create(&thread, NULL, discard_in_background, rest))
		free(rest);
	else
		pthread_detach(thread);
}

uint8_t command_run_hook(int connection, char **words)
{
	_Alignas(uint64_t) char spare[AGENT_MAX_PAYLOAD_BYTES];
	uint8_t status;
	struct job job;

	init_job(&job, connection, spare);
	job.message = spare;
	job.has_no_input = true;
	job.process.words = words;
	status = run(&job, (struct agent_size){ 0 });
	process_free(&job.process);
	close_stream(&job, STDIN_FILENO);
	close_stream(&job, POLL_EXIT);
	job.polled[POLL_HOST].fd = -1;
	leave_output(&job);
	return status;
}
