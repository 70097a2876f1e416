/*
 * The processes of a trial stop themselves twice: before they start, so that they start together,
 * and when they have finished, so that their memory is measured while all of them still have it.
 */
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "restore/share/folder.h"
#include "vmm/bench/bench.h"

#define TIME_LIMIT_S 600

/* In shared memory. */
struct outcome {
	pid_t pid;
	struct sample sample;
	struct error err;
};

static void stop_self(void)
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
	struct snapshot *snapshot = snapshot_open(experiment->snapshot, err);
	struct share_usage usage;

	if (!snapshot)
		return -1;
	for (const struct snapshot *layer = snapshot; layer; layer = layer->parent)
		bench_evict(layer->bytes->name);
	snapshot_close(snapshot);
	bench_evict(experiment->raw[method->sequential]);
	return method->strategy.kind == MEMORY_SHARED ? share_survey(true, &usage, err) : 0;
}

static double kib_after(const char *line, const char *field)
{
	return strncmp(line, field, strlen(field)) ? 0 : strtod(line + strlen(field), NULL) * KIB;
}

/* The kernel counts huge pages apart from the rest. */
static void measure_memory(pid_t pid, double *values)
{
	char path[48], line[128];
	FILE *file;

	snprintf(path, sizeof(path), "/proc/%d/smaps_rollup", pid);
	file = fopen(path, "re");
	while (file && fgets(line, sizeof(line), file)) {
		double huge_bytes = kib_after(line, "Private_Hugetlb:");

		values[METRIC_PSS_BYTES] += kib_after(line, "Pss:") + huge_bytes;
		values[METRIC_PRIVATE_BYTES] += kib_after(line, "Anonymous:") + huge_bytes;
	}
	if (file)
		fclose(file);
}

static int explain(struct outcome *outcome, int status, struct error *err)
{
	if (outcome->err.code)
		*err = outcome->err;
	else if (WIFSIGNALED(status) && WTERMSIG(status) == SIGALRM)
		error_set(err, ETIMEDOUT,
			  "a restore took more than %d seconds; check --request and --exit-on",
			  TIME_LIMIT_S);
	else
		error_set(err, EIO,
			  "a restore ended early (%s); check for bad pages with 'thaw verify'",
			  WIFSIGNALED(status) ? strsignal(WTERMSIG(status)) : "it failed");
	return -1;
}

/* Waits until each has stopped, or with `to_end`, until each has exited. */
static int wait_for_all(struct outcome *outcomes, unsigned int count, bool to_end,
			struct error *err)
{
	for (struct outcome *outcome = outcomes; outcome < outcomes + count; outcome++) {
		int status = 0;

		waitpid(outcome->pid, &status, to_end ? 0 : WUNTRACED);
		if (to_end)
			outcome->sample.values[METRIC_TEARDOWN_MS] =
				(double)(monotonic_ns() - outcome->sample.closing_ns) / NS_PER_MS;
		if (!WIFSTOPPED(status))
			outcome->pid = 0;
		if (to_end ? status != 0 : !WIFSTOPPED(status))
			return explain(outcome, status, err);
	}
	return 0;
}

static void signal_all(const struct outcome *outcomes, unsigned int count, int number)
{
	for (unsigned int i = 0; i < count; i++) {
		if (outcomes[i].pid > 0)
			kill(outcomes[i].pid, number);
	}
}

static int conduct(const struct experiment *experiment, const struct method *method,
		   struct outcome *outcomes, struct arrivals *arrivals, struct error *err)
{
	unsigned int count = experiment->concurrency;

	for (unsigned int i = 0; i < count; i++) {
		pid_t pid = fork();

		if (pid < 0)
			return fail_errno(err, "cannot start a process");
		if (pid) {
			outcomes[i].pid = pid;
			continue;
		}
		prctl(PR_SET_PDEATHSIG, SIGKILL);
		signal(SIGINT, SIG_DFL);
		stop_self();
		alarm(TIME_LIMIT_S);
		if (bench_restore(experiment, method, &outcomes[i].sample, i ? NULL : arrivals,
				  stop_self, err)) {
			outcomes[i].err = *err;
			_exit(EXIT_FAILURE);
		}
		_exit(EXIT_SUCCESS);
	}
	if (wait_for_all(outcomes, count, false, err))
		return -1;
	signal_all(outcomes, count, SIGCONT);
	if (wait_for_all(outcomes, count, false, err))
		return -1;
	for (unsigned int i = 0; i < count; i++)
		measure_memory(outcomes[i].pid, outcomes[i].sample.values);
	signal_all(outcomes, count, SIGCONT);
	return wait_for_all(outcomes, count, true, err);
}

int bench_trial(const struct experiment *experiment, const struct method *method,
		struct sample *samples, struct arrivals *arrivals, struct error *err)
{
	size_t size_bytes = experiment->concurrency * sizeof(struct outcome);
	const char *folder = experiment->share_folders[method->strategy.finds_cache];
	struct outcome *outcomes;
	int result;

	if (folder)
		setenv("THAW_SHARE_DIR", folder, true);
	if (experiment->cold && make_cold(experiment, method, err))
		return -1;
	outcomes = shared_allocate(size_bytes, err);
	if (!outcomes)
		return -1;
	result = conduct(experiment, method, outcomes, arrivals, err);
	signal_all(outcomes, experiment->concurrency, SIGKILL);
	for (unsigned int i = 0; i < experiment->concurrency; i++) {
		if (outcomes[i].pid > 0)
			waitpid(outcomes[i].pid, NULL, 0);
		samples[i] = outcomes[i].sample;
	}
	sparse_free(outcomes, size_bytes);
	return result;
}
