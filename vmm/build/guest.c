/* The two stages of a build that run its guest. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "vmm/build/build.h"
#include "vmm/session/session.h"

#define RETRY_MS   250
#define MIN_BOOT_S 120

/* To record takes a fault for each page. */
#define RECORDING_SLOWDOWN 10

/* A guest that is ending resets its connections first. How it ended is the better explanation. */
#define ENDING_MS 5000

struct stage {
	struct agent_job job;
	struct build *build;
	const struct build_options *options;
	struct agent *agent;
	struct machine *machine;
	unsigned int wait_s;
	int (*steps)(struct stage *stage, struct error *err);
};

static int reconnect(struct stage *stage, struct error *err)
{
	return agent_connect(stage->agent, MIN_BOOT_S, err);
}

static int wait_for_port(struct stage *stage, struct error *err)
{
	struct agent_tunnel probe = { stage->options->port, MIN(stage->wait_s, UINT16_MAX) };
	int listens;

	stage->job.awaited = "its program listened";
	listens = agent_ask(stage->agent, AGENT_PROBE, &probe, sizeof(probe),
			    stage->wait_s + MIN_BOOT_S, err);
	if (!listens)
		return fail(
			err, ENOTCONN,
			"nothing has listened on the guest's port %u in %u seconds; name the program's port with --port, or raise --wait",
			probe.port, probe.wait_s);
	return MIN(listens, 0);
}

/* A server, or a proxy in front of it, may listen before it is ready, and say so. */
static int send_request(struct stage *stage, struct http_request request, struct error *err)
{
	struct agent *agent = stage->agent;
	int result;

	request.port = stage->options->port;
	stage->job.awaited = "its program had answered";
	agent->deadline_ns = monotonic_ns() + stage->wait_s * NS_PER_S;
	while ((result = agent_http_ask(agent, &request, err)) && err->code == EAGAIN &&
	       monotonic_ns() + RETRY_MS * NS_PER_MS < agent->deadline_ns)
		poll(NULL, 0, RETRY_MS);
	agent->deadline_ns = 0;
	return result ? -1 : reconnect(stage, err);
}

/* Returns its exit status. */
static int run_command(struct stage *stage, struct error *err)
{
	struct agent_job *command = &stage->options->command->job;
	int status;

	stage->job.awaited = command->awaited;
	status = command->run(command, stage->agent, NULL, err);
	return status >= 0 && reconnect(stage, err) ? -1 : status;
}

static int run_first_command(struct stage *stage, struct error *err)
{
	int status;

	report("running %s", *stage->options->command->words);
	status = run_command(stage, err);
	if (status > 0)
		return fail(err, EIO,
			    "the command exited with status %d, so no snapshot was written",
			    status);
	return status;
}

/* This is the last step, since the programs also note then what a wake is to reseed. */
static int survey(struct stage *stage, struct error *err)
{
	uint64_t deadline_ns = monotonic_ns() + MAX(stage->wait_s, MIN_BOOT_S) * NS_PER_S;
	struct agent *agent = stage->agent;
	struct agent_header header;

	if (agent_send(agent, AGENT_SURVEY, 0, err))
		return -1;
	while (!agent_receive(agent, &header, deadline_ns, err)) {
		if (header.type != AGENT_STDOUT)
			return header.type == AGENT_DONE ? 0 : agent_refuse_message(err);
		text_add_tail(stage->build->survey, SURVEY_BYTES, agent->payload,
			      header.size_bytes);
	}
	return -1;
}

/* In an image with no program of its own, it is the command that starts the server. */
static int warm_up(struct stage *stage, struct error *err)
{
	const struct build_options *options = stage->options;
	bool has_program = stage->build->has_program;

	if (options->command && !has_program && run_first_command(stage, err))
		return -1;
	if (options->port) {
		report("waiting for port %d", options->port);
		if (wait_for_port(stage, err))
			return -1;
	}
	for (size_t i = 0; i < options->warm_up_count; i++) {
		report("warming up with %s %s", http_method(&options->warm_ups[i]),
		       options->warm_ups[i].path);
		if (send_request(stage, options->warm_ups[i], err))
			return -1;
	}
	if (options->command && has_program && run_first_command(stage, err))
		return -1;
	report("waiting for the guest to go quiet");
	stage->job.awaited = "it could be saved";
	if (build_settle(stage->agent, stage->machine, MAX(stage->wait_s, MIN_BOOT_S), err))
		return -1;
	if (survey(stage, err))
		return -1;
	report("saving");
	return 0;
}

/* A command need not succeed twice. One that has started the server is not run again. */
static int repeat(struct stage *stage, struct error *err)
{
	const struct build_options *options = stage->options;

	for (size_t i = 0; i < options->warm_up_count; i++) {
		if (send_request(stage, options->warm_ups[i], err))
			return -1;
	}
	if (options->port && !options->warm_up_count && wait_for_port(stage, err))
		return -1;
	if (options->command && (stage->build->has_program || !options->port))
		return MIN(run_command(stage, err), 0);
	return 0;
}

static int run_job(struct agent_job *job, struct agent *agent, struct machine *machine,
		   struct error *err)
{
	struct stage *stage = container_of(job, struct stage, job);
	int result;

	stage->agent = agent;
	stage->machine = machine;
	result = stage->steps(stage, err);
	for (int waited_ms = 0;
	     result && err->code == ECONNRESET && !agent->cancelled && waited_ms < ENDING_MS;
	     waited_ms += RETRY_MS)
		poll(NULL, 0, RETRY_MS);
	return result;
}

static struct session_options describe(struct build *build, struct stage *stage)
{
	const struct build_options *options = &build->options;
	unsigned int wait_s = MAX(stage->wait_s, MIN_BOOT_S);

	stage->job = (struct agent_job){ run_job, .awaited = "its agent was up" };
	stage->build = build;
	stage->options = options;
	return (struct session_options){
		.vm.devices = { .nets[0] = options->net, .net_count = 1 },
		.vm.no_seccomp = options->no_seccomp,
		.vm.agent = { &stage->job, .wait_s = wait_s, .wake_limit_s = wait_s },
		.console = options->console,
	};
}

int build_warm(struct build *build)
{
	struct stage stage = { .wait_s = build->options.wait_s, .steps = warm_up };
	struct session_options options = describe(build, &stage);
	struct boot_config boot = build->options.boot;
	char cmdline[2 * PATH_MAX];

	report("booting");
	options.snapshot = build->snapshot;
	options.interim = true;
	options.vm.devices.disks[options.vm.devices.disk_count++] =
		(struct disk_options){ build->disk, strlen(build->disk), DISK_COPY_ON_WRITE,
				       .raw = true, .embed = true };
	snprintf(cmdline, sizeof(cmdline), "quiet %s%s", boot.cmdline ?: "",
		 build->options.port ? "" : " -- " AGENT_MAY_FINISH);
	boot.kernel = boot.kernel ?: build->kit.kernel;
	boot.initrd = build->initrd;
	boot.cmdline = cmdline;
	boot.devices = &options.vm.devices;
	return session_boot(&options, &boot, build->options.ram_bytes, false);
}

int build_record(struct build *build)
{
	struct stage stage = { .wait_s = build->options.wait_s * RECORDING_SLOWDOWN,
			       .steps = repeat };
	struct strategy strategy = { .client = { .record = true, .prefetch = PREFETCH_NONE } };
	struct session_options options = describe(build, &stage);
	struct guest_command *command = build->options.command;

	report("recording the pages that a request needs");
	options.record = build->trace;
	if (command)
		command->input_fd = command->output_fd = command->error_fd = -1;
	return session_restore(&options, build->snapshot, strategy);
}
