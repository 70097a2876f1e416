#include "vmm/cli/guest.h"

static const char help[] =
	"Usage: thaw restore SNAPSHOT [OPTION...]\n"
	"\n"
	"Resumes a guest at once, and loads its memory while it runs.\n"
	"\n"
	"  --prefetch WHAT     hot (the default): the hot set\n"
	"                      all: then the rest, and let go of the file\n"
	"                      none: only what faults ask for, and its neighbourhood\n"
	"  --eager             load everything before the guest starts\n"
	"  --record TRACE      write the pages that the guest touches, for 'thaw pack --trace';\n"
	"                      this loads one page a fault, and is slow\n" HELP_SESSION "\n"
	"Example:\n"
	"  echo 'search lamp' | thaw restore app.thaw --exit-on DONE --stats stats.json\n";

/* The pager starts first, so that it prefetches while KVM is busy creating the VM. */
static int resume(struct session *session, struct snapshot *snapshot, struct saved_machine *saved,
		  struct client_config *config, bool eager, struct error *err)
{
	struct timeline *timeline = &session->timeline;

	timeline_end_phase(timeline, "open");
	config->hooks = session_pager_hooks(session);
	if (ram_restore(&session->ram, snapshot, *config, err))
		return -1;
	timeline_end_phase(timeline, "start_pager");
	session->machine =
		machine_create(&session->ram, &session->console, &saved->model, &saved->cpuid, err);
	if (!session->machine)
		return -1;
	timeline_end_phase(timeline, "create_vm");
	if (eager) {
		if (pager_wait_until_loaded(session->ram.client, err))
			return -1;
		timeline_end_phase(timeline, "load_memory");
	}
	if (machine_load(session->machine, saved, err))
		return -1;
	timeline_end_phase(timeline, "load_state");
	return 0;
}

static int restore(struct session *session, const char *path, struct client_config *config,
		   bool eager, struct error *err)
{
	struct snapshot *snapshot = snapshot_open(path, err);
	struct saved_machine *saved = snapshot ? saved_machine_read(snapshot, err) : NULL;
	int result = saved ? resume(session, snapshot, saved, config, eager, err) : -1;

	saved_machine_free(saved);
	snapshot_close(snapshot);
	return result;
}

static int run(const struct command *command, int argc, char **argv)
{
	const char *path = NULL, *prefetch = NULL;
	struct session_options options = { 0 };
	bool eager = false;
	const struct argument table[] = {
		{ "SNAPSHOT", .text = &path }, { "prefetch", .text = &prefetch },
		{ "eager", .flag = &eager },   { "record", .text = &options.record },
		SESSION_ARGUMENTS(options),    { 0 },
	};
	int status = cli_parse(command, argc, argv, table);
	struct client_config config = { .record = options.record };
	struct session session;
	struct error err;

	if (status == CLI_GO_ON)
		status = cli_parse_prefetch(command, prefetch, eager, config.record,
					    &config.prefetch);
	if (status == CLI_GO_ON)
		status = cli_check_session(command, &options, &path, 1);
	if (status != CLI_GO_ON)
		return status;

	if (session_open(&session, &options, &err) || restore(&session, path, &config, eager, &err))
		status = report_error(&err);
	else
		status = session_run(&session);
	session_close(&session);
	return status;
}

const struct command restore_command = { "restore", "resume a guest from a snapshot", help, run };
