#include "vmm/host/detach.h"

#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "vmm/host/report.h"

int detach_wait(int fd, pid_t child)
{
	int status = 0;
	char byte;
	bool is_ready = TEMP_FAILURE_RETRY(read(fd, &byte, 1)) == 1;

	close(fd);
	if (is_ready)
		return EXIT_SUCCESS;
	waitpid(child, &status, 0);
	if (WIFSIGNALED(status))
		report("it was ended before it was ready (%s)", strsignal(WTERMSIG(status)));
	else if (!WEXITSTATUS(status))
		report("the guest ended before it was ready; leave out --detach to see its console");
	return WIFEXITED(status) && WEXITSTATUS(status) ? WEXITSTATUS(status) : EXIT_FAILURE;
}

/* A reader of our output, as in pid=$(thaw ...), waits until nobody has that open. */
static int leave_streams(struct error *err)
{
	int fd = open("/dev/null", O_RDWR | O_CLOEXEC);
	int result = 0;

	if (fd < 0 || dup2(fd, STDIN_FILENO) < 0 || dup2(fd, STDOUT_FILENO) < 0)
		result = fail_errno(err, "cannot open /dev/null");
	close_if_open(fd);
	return result;
}

pid_t detach_fork(int *fd, struct error *err)
{
	int pair[2];
	pid_t child;

	if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, pair))
		return fail_errno(err, "cannot create a socket");
	child = fork();
	if (child < 0) {
		error_set_errno(err, "cannot start a process");
		close(pair[0]);
	}
	close(pair[child ? 1 : 0]);
	*fd = pair[child ? 0 : 1];
	if (child)
		return child;
	setsid();
	if (leave_streams(err))
		_exit(report_error(err));
	return 0;
}

int detach_begin(struct error *err)
{
	int fd = -1, status;
	pid_t child = detach_fork(&fd, err);

	if (child <= 0)
		return child ? -1 : fd;
	status = detach_wait(fd, child);
	if (!status)
		printf("%d\n", child);
	fflush(stdout);
	_exit(status);
}

void detach_messages(int log_fd)
{
	struct stat status;

	if (fstat(STDERR_FILENO, &status) || !S_ISREG(status.st_mode))
		dup3(log_fd, STDERR_FILENO, 0);
}

bool detach_finish(int fd, int log_fd)
{
	bool heard;

	detach_messages(log_fd);
	heard = send(fd, "", 1, MSG_NOSIGNAL) == 1;
	close(fd);
	return heard;
}
