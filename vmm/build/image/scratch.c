#include "vmm/build/image/scratch.h"

#include <fcntl.h>
#include <ftw.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

static int remove_entry(const char *path, const struct stat *status, int kind, struct FTW *place)
{
	remove(path);
	return 0;
}

/* It has a session of its own, so that a signal to our whole process group spares it. */
static _Noreturn void sweep(const char *path, int life_fd)
{
	setsid();
	dup2(life_fd, STDIN_FILENO);
	closefrom(STDIN_FILENO + 1);
	while (read(STDIN_FILENO, &(char){ 0 }, 1) < 0 && errno == EINTR)
		;
	nftw(path, remove_entry, 64, FTW_DEPTH | FTW_PHYS);
	_exit(EXIT_SUCCESS);
}

static int start_sweeper(struct scratch *scratch, struct error *err)
{
	sigset_t all, before;
	int ends[2];

	if (pipe(ends))
		return fail_errno(err, "cannot make a pipe");
	sigfillset(&all);
	sigprocmask(SIG_BLOCK, &all, &before);
	scratch->sweeper = fork();
	if (!scratch->sweeper)
		sweep(scratch->path, ends[0]);
	if (scratch->sweeper < 0)
		error_set_errno(err, "cannot start a process");
	sigprocmask(SIG_SETMASK, &before, NULL);
	close(ends[0]);
	scratch->life_fd = ends[1];
	return scratch->sweeper < 0 ? -1 : 0;
}

int scratch_make(struct scratch *scratch, struct error *err)
{
	snprintf(scratch->path, sizeof(scratch->path), "%s/thaw-build-XXXXXX", temporary_folder());
	if (!mkdtemp(scratch->path))
		return fail_errno(err, "cannot make a folder in %s, which TMPDIR sets",
				  temporary_folder());
	if (!start_sweeper(scratch, err))
		return 0;
	rmdir(scratch->path);
	return -1;
}

void scratch_remove(struct scratch *scratch)
{
	if (scratch->sweeper)
		close(scratch->life_fd);
	if (scratch->sweeper > 0)
		TEMP_FAILURE_RETRY(waitpid(scratch->sweeper, NULL, 0));
	scratch->sweeper = 0;
}
