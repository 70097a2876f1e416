#include "vmm/bench/processes.h"

#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "restore/share/folder.h"

#define TIME_LIMIT_S 600

void process_stop_self(void)
{
	raise(SIGSTOP);
}

void bench_evict(const char *path)
{
	int fd = path ? open(path, O_RDONLY | O_CLOEXEC) : -1;

	if (fd >= 0) {
		fdatasync(fd);
		posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
		close(fd);
	}
}

static int make_cold(const struct experiment *experiment, const struct method *method,
		     struct error *err)
{
	struct snapshot *snapshot = snapshot_open_with(
		experiment->snapshot, &(struct chain_options){ .pin = experiment->pin }, err);
	struct share_usage usage;

	if (!snapshot)
		return -1;
	for (const struct snapshot *layer = snapshot; layer; layer = layer->parent)
		bench_evict(layer->bytes->name);
	snapshot_close(snapshot);
	bench_evict(experiment->raw[method->sequential]);
	return method->strategy.kind == MEMORY_SHARED ? share_survey(true, &usage, err) : 0;
}

static int explain(const struct assignment *assignment, int status, struct error *err)
{
	if (assignment->err.code)
		*err = assignment->err;
	else if (WIFSIGNALED(status) && WTERMSIG(status) == SIGALRM)
		error_set(
			err, ETIMEDOUT,
			"a restore took more than %d seconds; check the request, and any --exit-on",
			TIME_LIMIT_S);
	else
		error_set(err, EIO,
			  "a restore ended early (%s); check for bad pages with 'thaw verify'",
			  WIFSIGNALED(status) ? strsignal(WTERMSIG(status)) : "it failed");
	return -1;
}

int process_note_status(struct assignment *assignment, int status, bool to_end, struct error *err)
{
	if (to_end)
		assignment->sample.values[METRIC_TEARDOWN_MS] =
			(double)(monotonic_ns() - assignment->sample.closing_ns) / NS_PER_MS;
	if (!WIFSTOPPED(status))
		assignment->pid = 0;
	return (to_end ? status != 0 : !WIFSTOPPED(status)) ? explain(assignment, status, err) : 0;
}

int processes_wait(struct assignment *all, unsigned int count, bool to_end, struct error *err)
{
	for (unsigned int i = 0; i < count; i++) {
		int status = 0;

		waitpid(all[i].pid, &status, to_end ? 0 : WUNTRACED);
		if (process_note_status(&all[i], status, to_end, err))
			return -1;
	}
	return 0;
}

void processes_signal(const struct assignment *all, unsigned int count, int number)
{
	for (unsigned int i = 0; i < count; i++) {
		if (all[i].pid > 0)
			kill(all[i].pid, number);
	}
}

int process_start(const struct experiment *experiment, const struct method *method,
		  struct assignment *assignment, struct error *err)
{
	/* A standby may have to wait for all of the schedule. */
	uint64_t ahead_s =
		experiment->due_ns ? experiment->due_ns[experiment->runs - 1] / NS_PER_S : 0;
	pid_t pid = fork();
	sigset_t none;

	if (pid < 0)
		return fail_errno(err, "cannot start a process");
	if (pid) {
		assignment->pid = pid;
		return 0;
	}
	prctl(PR_SET_PDEATHSIG, SIGKILL);
	signal(SIGINT, SIG_DFL);
	sigemptyset(&none);
	sigprocmask(SIG_SETMASK, &none, NULL);
	if (!experiment->due_ns)
		process_stop_self();
	alarm(TIME_LIMIT_S + ahead_s);
	if (!bench_restore(experiment, method, assignment, err))
		_exit(EXIT_SUCCESS);
	assignment->err = *err;
	_exit(EXIT_FAILURE);
}

struct assignment *processes_prepare(const struct experiment *experiment,
				     const struct method *method, size_t count, struct error *err)
{
	const char *folder = experiment->share_folders[method->strategy.finds_cache];

	if (folder)
		setenv("THAW_SHARE_DIR", folder, true);
	if (experiment->cold && make_cold(experiment, method, err))
		return NULL;
	return shared_allocate(count * sizeof(struct assignment), err);
}

void processes_finish(struct assignment *all, size_t count, struct sample *samples)
{
	processes_signal(all, count, SIGKILL);
	for (size_t i = 0; i < count; i++) {
		if (all[i].pid > 0)
			waitpid(all[i].pid, NULL, 0);
		samples[i] = all[i].sample;
	}
	sparse_free(all, count * sizeof(*all));
}
