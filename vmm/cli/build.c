#include "vmm/build/build.h"

#include "vmm/cli/guest.h"
#include "vmm/cli/recipe.h"
#include "vmm/cli/warm-up.h"

static const char help[] =
	"Usage: thaw build IMAGE -o OUT [OPTION...] [-- COMMAND...]\n"
	"\n"
	"Boots a container image, waits for its program to listen, warms it up, and saves it as one\n"
	"snapshot that holds its files too. IMAGE is from 'docker save' or 'podman save', or is an OCI\n"
	"layout or archive, a docker:// reference, a flat tar file or a folder. This takes no root.\n"
	"\n"
	"  -o, --output OUT    the snapshot\n"
	"  --port N            the port to wait for; the default is the image's exposed one, and 0 is none\n"
	"  --warm-up PATH      send that port a GET for PATH; may be repeated\n"
	"  --warm-up 'POST PATH [BODY|@FILE]'\n"
	"                      or a request with a body\n"
	"  --on-wake COMMAND   have each clone run this shell command before it gets any input;\n"
	"                      may be repeated\n"
	"  --no-reseed         leave the random numbers of Python, Node.js and OpenSSL as they are\n"
	"  --stop-timeout SECONDS\n"
	"                      how long the program has to end after its STOPSIGNAL (default 10)\n"
	"  -e, --env NAME=VALUE\n"
	"                      add to the image's ENV; may be repeated\n"
	"  --net user          let the guest make connections to the outside while it is built\n"
	"  --disk-size SIZE    of the root file system (default: twice its files, and 1G more)\n"
	"  --kernel FILE       one with thaw's drivers built in (default: the one that comes with thaw)\n"
	"  --memory, --cpus, --cpu, --cmdline, --console, --no-seccomp\n"
	"                      as for 'thaw run'\n"
	"  --wait SECONDS      for the port, and for each answer (default 120)\n"
	"\n"
	"COMMAND runs in the guest to warm it up too. The pages that all this touches become the hot set.\n"
	"\n"
	"Example:\n"
	"  thaw build app.tar -o app.thaw --warm-up /health\n";

struct given {
	struct command_arguments task;
	struct device_arguments devices;
	struct recipe_arguments recipe;
	struct text_list warm_ups;
	struct http_request requests[MAX_REPEATS];
	const char *port, *memory, *cpus, *cpu;
};

static int parse_network(const struct command *command, const struct given *given,
			 struct build_options *options)
{
	struct device_options devices = { .nets[0].kind = NET_NONE };
	uint64_t port = 0;

	if (given->port && (!parse_number(given->port, &port) || port > UINT16_MAX))
		return cli_usage_error(command,
				       "--port takes the guest's port, from 0 to 65535, not '%s'",
				       given->port);
	options->port = given->port ? (int)port : PORT_OF_IMAGE;
	if (!options->port && given->warm_ups.count)
		return cli_usage_error(command, "--warm-up needs a port, so leave out --port 0");
	if (cli_parse_devices(command, &given->devices, true, &devices) != CLI_GO_ON)
		return EXIT_USAGE;
	if (devices.net_count > 1 || devices.nets->kind == NET_TAP)
		return cli_usage_error(
			command, "a build has one network card; give --net user, or leave it out");
	options->net = *devices.nets;
	return CLI_GO_ON;
}

static int check(const struct command *command, struct given *given, struct build_options *options)
{
	for (size_t i = 0; i < given->warm_ups.count; i++) {
		int status =
			cli_parse_warm_up(command, given->warm_ups.items[i], &given->requests[i]);

		if (status != CLI_GO_ON)
			return status;
	}
	if (output_is_stream(options->output) && given->task.command.words)
		return cli_usage_error(command,
				       "the command has standard output, so give -o a file");
	given->task.wait = given->task.wait ?: "120";
	if (parse_network(command, given, options) != CLI_GO_ON ||
	    cli_parse_recipe(command, &given->recipe, "disk-size", &options->recipe) != CLI_GO_ON ||
	    cli_check_command(command, &given->task, &options->wait_s) != CLI_GO_ON ||
	    (given->cpu &&
	     cli_parse_level(command, given->cpu, &options->boot.cpu_level) != CLI_GO_ON))
		return EXIT_USAGE;
	options->warm_ups = given->requests;
	options->warm_up_count = given->warm_ups.count;
	options->command = given->task.command.words ? &given->task.command : NULL;
	return cli_parse_shape(command, given->memory, given->cpus, &options->ram_bytes,
			       &options->boot.vcpu_count);
}

static int run(const struct command *command, int argc, char **argv)
{
	struct build_options options = { .recipe.is_for_snapshot = true };
	struct given given = { 0 };
	const struct argument table[] = {
		{ "IMAGE", .text = &options.image },
		{ "output", .letter = 'o', .text = &options.output, .required = true },
		{ "port", .text = &given.port },
		{ "warm-up", .list = &given.warm_ups },
		RECIPE_ARGUMENTS(given.recipe, options.recipe),
		{ "net", .list = &given.devices.nets },
		{ "disk-size", .text = &given.recipe.size },
		{ "kernel", .text = &options.boot.kernel },
		{ "memory", .text = &given.memory },
		{ "cpus", .text = &given.cpus },
		{ "cpu", .text = &given.cpu },
		{ "cmdline", .text = &options.boot.cmdline },
		{ "console", .text = &options.console },
		{ "no-seccomp", .flag = &options.no_seccomp },
		{ "wait", .text = &given.task.wait },
		{ "COMMAND", .rest = &given.task.command.words, .optional = true },
		{ 0 },
	};
	int status = cli_parse(command, argc, argv, table);

	if (status == CLI_GO_ON)
		status = check(command, &given, &options);
	if (status == CLI_GO_ON)
		status = build_run(&options);
	for (size_t i = 0; i < given.warm_ups.count; i++)
		cli_free_warm_up(&given.requests[i]);
	guest_command_free(&given.task.command);
	buffer_free(&options.recipe.options);
	return status;
}

const struct command build_command = { "build", "make a snapshot of a container image", help, run };
