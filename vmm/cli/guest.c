#include "vmm/cli/guest.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

int cli_check_text(const struct command *command, const char *text)
{
	if (text && (!text[strspn(text, "\r")] || strlen(text) > MAX_WATCH_BYTES))
		return cli_usage_error(command, "the text to wait for has 1 to %d bytes",
				       MAX_WATCH_BYTES);
	return CLI_GO_ON;
}

int cli_parse_ports(const struct command *command, enum port_kind kind,
		    const struct text_list *texts, struct port_list *ports)
{
	struct error err;

	for (size_t i = 0; i < texts->count; i++) {
		if (port_list_add(ports, kind, texts->items[i], &err))
			return cli_usage_error(command, "%s", err.message);
	}
	return CLI_GO_ON;
}

static int parse_keep(const struct command *command, const char *text, uint64_t *keep_bytes)
{
	*keep_bytes = DEFAULT_KEEP_BYTES;
	if (text && (!parse_size(text, keep_bytes) || *keep_bytes > MAX_RAM_BYTES ||
		     (*keep_bytes && *keep_bytes < PAGE_BYTES)))
		return cli_usage_error(
			command, "--keep takes a size with a unit, such as 32M, not '%s'", text);
	return CLI_GO_ON;
}

static int check_service(const struct command *command, struct session_arguments *given)
{
	struct session_options *options = &given->options;

	if (options->detach && options->vm.agent.job)
		return cli_usage_error(
			command,
			"a command needs our standard streams, so leave out --detach; or give --control, and use 'thaw exec'");
	if (given->publish.count && options->vm.devices.without[STANDARD_VSOCK])
		return cli_usage_error(
			command, "--publish goes through vsock, so leave out --without vsock");
	return cli_parse_ports(command, PORT_PUBLISH, &given->publish, &options->publish);
}

static int check_ending(const struct command *command, struct session_arguments *given)
{
	struct session_options *options = &given->options;
	const char *text = given->snapshot_on ?: given->exit_on;

	if (options->vm.agent.job && text)
		return cli_usage_error(
			command,
			"the VM ends with its command, so leave out --exit-on and --snapshot-on");
	if (!options->vm.agent.job && !options->snapshot != !given->snapshot_on)
		return cli_usage_error(
			command,
			"--snapshot and --snapshot-on go together, unless there is a command");
	if (options->snapshot && output_is_stream(options->snapshot))
		return cli_usage_error(command,
				       "--snapshot takes a regular file, and %s is not one",
				       options->snapshot);
	if (given->snapshot_on && given->exit_on)
		return cli_usage_error(command, "--snapshot-on exits too, so leave out --exit-on");
	if (options->vm.agent.job && options->vm.devices.without[STANDARD_VSOCK])
		return cli_usage_error(
			command, "a command goes through vsock, so leave out --without vsock");
	if (cli_check_text(command, text) != CLI_GO_ON)
		return EXIT_USAGE;
	return cli_check_command(command, &given->task, &options->vm.agent.wait_s);
}

/* A command gets the variables from any agent that knows them, so those are not insisted on. */
static int parse_settings(const struct command *command, struct session_arguments *given)
{
	struct clone_settings *settings = &given->settings;
	struct error err;

	if (!given->clones)
		return CLI_GO_ON;
	if (cli_parse_variables(command, &given->task.variables, &settings->variables) != CLI_GO_ON)
		return EXIT_USAGE;
	for (size_t i = 0; i < given->secrets.count; i++) {
		if (clone_settings_add_secret(settings, given->secrets.items[i], &err))
			return cli_usage_error(command, "%s", err.message);
	}
	if (!given->options.vm.agent.job)
		given->task.variables.count = 0;
	settings->is_needed = settings->secret_count ||
			      (settings->variables.size_bytes && !given->options.vm.agent.job);
	given->options.vm.agent.settings = settings;
	return CLI_GO_ON;
}

static int parse_name(const struct command *command, struct session_arguments *given)
{
	struct session_options *options = &given->options;
	struct error err;

	if (!given->name_text)
		return CLI_GO_ON;
	if (name_prepare(&given->name, given->name_text, &err))
		return err.code == EINVAL ? cli_usage_error(command, "%s", err.message) :
					    report_error(&err);
	options->name = &given->name;
	options->control = options->control ?: given->name.socket;
	if (options->detach && !options->console)
		options->console = given->name.log;
	return CLI_GO_ON;
}

static int choose_tracking(const struct command *command, struct session_arguments *given)
{
	struct session_options *options = &given->options;
	bool useful = options->control || options->diff;
	int choice =
		given->tracking ? cli_parse_choice(given->tracking, tracking_names) : TRACKING_UFFD;

	if (choice < 0)
		return cli_usage_error(command, "--track-writes takes uffd, kvm or off, not '%s'",
				       given->tracking);
	if (options->diff && (!options->snapshot || !choice))
		return cli_usage_error(
			command, "--diff goes with --snapshot, and needs writes to be tracked");
	options->vm.tracking = useful ? choice : TRACKING_OFF;
	return CLI_GO_ON;
}

static const char *disk_path(const struct disk_options *disk, char path[PATH_MAX])
{
	snprintf(path, PATH_MAX, "%.*s", (int)disk->path_bytes, disk->path);
	return path;
}

/* A disk may not be an input. An output may not be either of those, or another output. */
static int check_files(const struct session_arguments *given, const char *const *inputs,
		       size_t input_count, struct buffer *in_use, struct error *err)
{
	const struct session_options *options = &given->options;
	const struct device_options *devices = &options->vm.devices;
	const char *outputs[] = { options->stats,   options->record,	 options->control,
				  options->console, devices->vsock_path, options->snapshot,
				  given->access_log };
	char path[PATH_MAX];

	for (size_t i = 0; i < input_count; i++) {
		if (in_use_add(in_use, inputs[i], "an input of this command", err))
			return -1;
	}
	for (size_t i = 0; i < devices->disk_count; i++) {
		if (devices->disks[i].mode <= DISK_WRITABLE &&
		    in_use_check(in_use, disk_path(&devices->disks[i], path), err))
			return -1;
	}
	for (size_t i = 0; i < devices->disk_count; i++) {
		if (in_use_add(in_use, disk_path(&devices->disks[i], path),
			       "one of the guest's disks", err))
			return -1;
	}
	for (size_t i = 0; i < ARRAY_SIZE(outputs); i++) {
		if (in_use_check(in_use, outputs[i], err) ||
		    in_use_add(in_use, outputs[i], "another output of this command", err))
			return -1;
	}
	return 0;
}

int cli_check_session(const struct command *command, struct session_arguments *given,
		      const char *const *inputs, size_t input_count)
{
	struct session_options *options = &given->options;
	struct buffer in_use = { 0 };
	struct error err;
	int result = parse_name(command, given);

	if (result != CLI_GO_ON)
		return result;
	options->vm.agent.job = given->task.command.words ? &given->task.command.job : NULL;
	if (cli_parse_devices(command, &given->devices, given->restoring, &options->vm.devices) !=
		    CLI_GO_ON ||
	    parse_settings(command, given) != CLI_GO_ON ||
	    check_ending(command, given) != CLI_GO_ON ||
	    check_service(command, given) != CLI_GO_ON ||
	    parse_keep(command, given->keep, &options->vm.keep_bytes) != CLI_GO_ON ||
	    choose_tracking(command, given) != CLI_GO_ON ||
	    (given->wake_limit &&
	     cli_parse_count(command, "wake-limit", given->wake_limit, MAX_WAIT_S,
			     &options->vm.agent.wake_limit_s) != CLI_GO_ON))
		return EXIT_USAGE;
	options->vm.awaited = given->snapshot_on ?: given->exit_on;
	result = 0;
	for (size_t i = 0; !result && i < given->secrets.count; i++)
		result = in_use_add(&in_use, strchr(given->secrets.items[i], '=') + 1,
				    "the file of a secret", &err);
	if (!result)
		result = check_files(given, inputs, input_count, &in_use, &err);
	buffer_free(&in_use);
	return result ? report_error(&err) : CLI_GO_ON;
}

int cli_parse_shape(const struct command *command, const char *memory, const char *cpus,
		    uint64_t *ram_bytes, unsigned int *vcpu_count)
{
	memory = memory ?: "512M";
	if (!parse_size(memory, ram_bytes) || *ram_bytes < MIN_RAM_BYTES ||
	    *ram_bytes > MAX_RAM_BYTES)
		return cli_usage_error(command,
				       "--memory takes a size with a unit, from %" PRIu64
				       "M to %" PRIu64 "G, not '%s'",
				       MIN_RAM_BYTES / MIB, MAX_RAM_BYTES / GIB, memory);
	*ram_bytes = align_up(*ram_bytes, MIB);
	return cli_parse_count(command, "cpus", cpus ?: "1", MAX_VCPUS, vcpu_count);
}

int cli_parse_level(const struct command *command, const char *text, enum cpu_level *level)
{
	char plain[16];
	int choice;

	/* As in x86_64-v3, and with the CR of a variable from Windows. */
	snprintf(plain, sizeof(plain), "%.*s", (int)strcspn(text, "\r\n"), text);
	for (char *c = plain; (c = strchr(c, '_'));)
		*c = '-';
	choice = cli_parse_choice(plain, cpu_level_names);
	if (choice < 0)
		return cli_usage_error(
			command,
			"--cpu takes host, x86-64-v2, x86-64-v3 or x86-64-v4, not '%s'; the number of vCPUs is --cpus",
			text);
	*level = choice;
	return CLI_GO_ON;
}
