#include "vmm/build/build.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include <unistd.h>

#include "restore/uffd.h"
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

static _Noreturn void enter_stage(struct build *build, int (*stage)(struct build *build),
				  pid_t parent)
{
	sigset_t none;

	if (prctl(PR_SET_PDEATHSIG, SIGKILL) || getppid() != parent)
		_exit(EXIT_FAILURE);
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
	pid_t parent = getpid(), pid = fork();

	if (!pid)
		enter_stage(build, stage, parent);
	if (pid < 0) {
		error_set_errno(&err, "cannot start a process");
		return report_error(&err);
	}
	while (!waitpid(pid, &status, WNOHANG)) {
		poll(&polled, 1, -1);
		if (read(signals, &info, sizeof(info)) != sizeof(info) || info.ssi_signo == SIGCHLD)
			continue;
		*stopped_by = (int)info.ssi_signo;
		kill(pid, SIGINT);
	}
	if (WIFSIGNALED(status) && !*stopped_by)
		report("the build was ended (%s)", strsignal(WTERMSIG(status)));
	return *stopped_by || WIFSIGNALED(status) ? EXIT_FAILURE : WEXITSTATUS(status);
}

static int run_stages(struct build *build, int signals, int *stopped_by)
{
	int (*const stages[])(struct build * build) = { build_unpack, build_warm, build_record,
							pack };
	int status = 0;

	for (size_t i = 0; !status && i < ARRAY_SIZE(stages); i++) {
		status = run_stage(build, stages[i], signals, stopped_by);
		if (stages[i] == build_warm)
			unlink(build->disk); /* the snapshot has it */
	}
	if (status)
		return EXIT_FAILURE;
	for (char *rest = build->survey, *line; (line = strtok_r(rest, "\n", &rest));)
		report("%s", line);
	return EXIT_SUCCESS;
}

static void name_files(struct build *build, const struct scratch *scratch)
{
	snprintf(build->initrd, PATH_MAX, "%s/boot.cpio", scratch->path);
	snprintf(build->disk, PATH_MAX, "%s/root.img", scratch->path);
	snprintf(build->snapshot, PATH_MAX, "%s/warm.thaw", scratch->path);
	snprintf(build->trace, PATH_MAX, "%s/trace", scratch->path);
}

static int check_host(const struct build_options *options, struct error *err)
{
	const struct boot_config *boot = &options->boot;
	int kvm_fd = kvm_open(err);
	struct cpuid cpuid;
	struct uffd uffd;

	close_if_open(kvm_fd);
	if (kvm_fd < 0 || uffd_open(&uffd, 0, err))
		return -1;
	uffd_close(&uffd);
	return boot->cpu_level ? cpuid_for_level(&cpuid, boot->cpu_level, boot->vcpu_count, err) :
				 0;
}

static int check_console(const char *path, struct error *err)
{
	struct vm_serial serial;
	int result;

	if (!path || output_is_stream(path))
		return 0;
	result = vm_serial_open(&serial, path, err);
	close_if_open(serial.fd);
	return result;
}

/* So that a mistake costs no long work. */
static int check_ahead(const struct build_options *options, struct error *err)
{
	struct output *output;
	char image[PATH_MAX];

	if (container_locate(options->image, image, &(struct wanted_image){ 0 }, err))
		return -1;
	if (output_check_distinct(options->output, image, "the image", err) ||
	    output_check_distinct(options->output, options->boot.kernel, "the kernel", err) ||
	    output_check_distinct(options->output, options->console, "the file for --console",
				  err) ||
	    output_check_distinct(options->console, image, "the image", err))
		return -1;
	if (options->boot.kernel && access(options->boot.kernel, R_OK))
		return fail_errno(err, "cannot read %s", options->boot.kernel);
	output = output_create(options->output, err);
	output_close(output);
	if (!output || check_console(options->console, err))
		return -1;
	return check_host(options, err);
}

static int run_in_scratch(struct build *build, int *stopped_by)
{
	struct scratch scratch = { 0 };
	struct error err;
	int signals = signals_watch(SIGCHLD, &err), status;

	if (signals < 0 || scratch_make(&scratch, &err)) {
		status = report_error(&err);
	} else {
		name_files(build, &scratch);
		status = run_stages(build, signals, stopped_by);
	}
	scratch_remove(&scratch);
	close_if_open(signals);
	return status;
}

int build_run(const struct build_options *options)
{
	int status, stopped_by = 0;
	struct error err;
	struct build *build = shared_allocate(sizeof(*build), &err);

	signal(SIGCHLD, SIG_DFL);
	if (!build || check_ahead(options, &err) || kit_find(&build->kit, &err)) {
		status = report_error(&err);
	} else {
		build->options = *options;
		status = run_in_scratch(build, &stopped_by);
	}
	sparse_free(build, sizeof(*build));
	if (stopped_by)
		terminal_restore_and_die(stopped_by);
	return status;
}
