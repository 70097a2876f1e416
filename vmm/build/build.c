#include "vmm/build/build.h"

#include <ftw.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include <unistd.h>

#include "snapshot-format/write/pack.h"
#include "vmm/host/signals.h"
#include "vmm/host/terminal.h"

static int pack(struct build *build)
{
	const char *output = build->options.output, *trace = build->trace;
	struct error err;
	struct snapshot *snapshot = snapshot_open(build->snapshot, &err);
	struct snapshot_spec spec = { .pages = snapshot ? &snapshot->pages : NULL };
	bool failed;

	report("packing");
	failed = !snapshot || pack_prepare(&spec, snapshot, output, &trace, 1, &err);
	spec.hot.is_broad = build->options.warm_up_count >= BROAD_REQUESTS;
	failed = failed || write_snapshot_aloud(output, &spec, &err);
	pack_free(&spec);
	snapshot_close(snapshot);
	return failed ? report_error(&err) : EXIT_SUCCESS;
}

/* SIGINT is the one signal that fakeroot cleans up after. */
static _Noreturn void enter_stage(struct build *build, int (*stage)(struct build *build))
{
	sigset_t none;

	prctl(PR_SET_PDEATHSIG, SIGINT);
	signal(SIGINT, SIG_DFL);
	signal(SIGPIPE, SIG_DFL);
	sigemptyset(&none);
	sigprocmask(SIG_SETMASK, &none, NULL);
	_exit(stage(build));
}

/* Returns its exit status. A signal that we get meanwhile ends it, and is left in *stopped_by. */
static int run_stage(struct build *build, int (*stage)(struct build *build), int signals,
		     int *stopped_by)
{
	struct pollfd polled = { .fd = signals, .events = POLLIN };
	struct signalfd_siginfo info;
	struct error err;
	int status = 0;
	pid_t pid = fork();

	if (!pid)
		enter_stage(build, stage);
	if (pid < 0) {
		error_set_errno(&err, "cannot start a process");
		return report_error(&err);
	}
	while (!waitpid(pid, &status, WNOHANG)) {
		poll(&polled, 1, -1);
		if (read(signals, &info, sizeof(info)) != sizeof(info) || info.ssi_signo == SIGCHLD)
			continue;
		*stopped_by = (int)info.ssi_signo;
		if (kill(-pid, SIGINT))
			kill(pid, SIGINT);
	}
	if (WIFSIGNALED(status) && !*stopped_by)
		report("the build was ended (%s)", strsignal(WTERMSIG(status)));
	return *stopped_by || WIFSIGNALED(status) ? EXIT_FAILURE : WEXITSTATUS(status);
}

static int run_stages(struct build *build, int signals, int *stopped_by)
{
	int (*const stages[])(struct build * build) = { build_warm, build_record, pack };
	int status = run_stage(build, build_unpack, signals, stopped_by);
	struct error err;

	if (!status && build_read_facts(build, &err))
		return report_error(&err);
	for (size_t i = 0; !status && i < ARRAY_SIZE(stages); i++) {
		status = run_stage(build, stages[i], signals, stopped_by);
		unlink(build->disk); /* the snapshot has it */
	}
	if (status)
		return EXIT_FAILURE;
	for (char *rest = build->survey, *line; (line = strtok_r(rest, "\n", &rest));)
		report("%s", line);
	return EXIT_SUCCESS;
}

static int make_folder(struct build *build, struct error *err)
{
	char *folder = build->folder;

	snprintf(folder, sizeof(build->folder), "%s/thaw-build-XXXXXX", temporary_folder());
	if (!mkdtemp(folder))
		return fail_errno(err, "cannot make a folder in %s, which TMPDIR sets",
				  temporary_folder());
	snprintf(build->initrd, PATH_MAX, "%s/boot.cpio", folder);
	snprintf(build->disk, PATH_MAX, "%s/root.img", folder);
	snprintf(build->facts, PATH_MAX, "%s/facts", folder);
	snprintf(build->snapshot, PATH_MAX, "%s/warm.thaw", folder);
	snprintf(build->trace, PATH_MAX, "%s/trace", folder);
	return 0;
}

static int remove_entry(const char *path, const struct stat *status, int kind, struct FTW *place)
{
	remove(path);
	return 0;
}

/* So that a mistake costs no boot. */
static int check_ahead(const struct build_options *options, struct error *err)
{
	struct output *output;

	if (output_check_distinct(options->output, options->image, "the image", err) ||
	    output_check_distinct(options->output, options->boot.kernel, "the kernel", err) ||
	    output_check_distinct(options->output, options->console, "the file for --console",
				  err) ||
	    output_check_distinct(options->console, options->image, "the image", err))
		return -1;
	if (options->boot.kernel && access(options->boot.kernel, R_OK))
		return fail_errno(err, "cannot read %s", options->boot.kernel);
	output = output_create(options->output, err);
	output_close(output);
	return output ? 0 : -1;
}

int build_run(const struct build_options *options)
{
	struct build build = { .options = *options };
	int signals, status, stopped_by = 0;
	struct error err;

	signal(SIGCHLD, SIG_DFL);
	if (check_ahead(options, &err) || (signals = signals_watch(SIGCHLD, &err)) < 0)
		return report_error(&err);
	build.survey = shared_allocate(SURVEY_BYTES, &err);
	if (!build.survey || make_folder(&build, &err)) {
		status = report_error(&err);
	} else {
		status = run_stages(&build, signals, &stopped_by);
		nftw(build.folder, remove_entry, 64, FTW_DEPTH | FTW_PHYS);
	}
	sparse_free(build.survey, SURVEY_BYTES);
	close(signals);
	if (stopped_by)
		terminal_restore_and_die(stopped_by);
	return status;
}
