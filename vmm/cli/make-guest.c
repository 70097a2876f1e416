#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "snapshot-format/storage/output.h"
#include "vmm/cli/recipe.h"

static const char help[] =
	"Usage: thaw make-guest SOURCE OUT [OPTION...] [-- COMMAND...]\n"
	"\n"
	"Turns a container image or a root file system into a guest that has the agent, for 'thaw run'.\n"
	"SOURCE is anything that 'thaw build' takes. OUT is an initramfs for the kernel that comes with\n"
	"thaw. This takes no root.\n"
	"\n"
	"The guest runs COMMAND, or else the image's own, on its console, and powers off when that ends.\n"
	"With neither it prints READY, and waits for 'thaw exec'.\n"
	"\n"
	"  --disk IMAGE        put the files in this ext4 image, to be given to --disk, and not in RAM\n"
	"  --size SIZE         of that image, as in 2G (default: twice the files, and 64M more)\n"
	"  -e, --env NAME=VALUE\n"
	"                      add to the image's ENV; may be repeated\n"
	"  --on-wake COMMAND, --no-reseed, --stop-timeout SECONDS\n"
	"                      as for 'thaw build'\n"
	"\n"
	"Example:\n"
	"  thaw make-guest docker://python:3-slim python.cpio\n";

struct files {
	const char *source, *initrd, *disk, *facts;
};

/* Makes the folders that it is in, too. */
static int check_output(const char *path, const char *source, struct error *err)
{
	char folder[PATH_MAX];
	struct stat status;

	if (output_descriptor(path) >= 0 || (!stat(path, &status) && !S_ISREG(status.st_mode)))
		return fail(err, EINVAL, "%s is a folder or a device; name a file", path);
	snprintf(folder, sizeof(folder), "%s", path);
	for (char *slash = folder; *slash && (slash = strchr(slash + 1, '/')); *slash = '/') {
		*slash = '\0';
		mkdir(folder, 0777);
	}
	return output_check_distinct(path, source, "the source", err);
}

static int check_files(const struct files *files, struct error *err)
{
	char source[PATH_MAX];

	if (container_locate(files->source, source, &(struct wanted_image){ 0 }, err))
		return -1;
	if (check_output(files->initrd, source, err))
		return -1;
	if (files->disk && check_output(files->disk, source, err))
		return -1;
	return output_check_distinct(files->disk, files->initrd, "OUT", err);
}

/* The kernel, the exposed ports and the program, each with a NUL after it. */
static int write_facts(const char *path, const struct kit *kit, const struct settings *settings,
		       const char *program, struct error *err)
{
	struct output *output = output_create(path, err);
	int result = output ? output_printf(output, err, "%s%c", kit->kernel, '\0') : -1;

	for (uint16_t first = settings_next_port(settings, 0), port = first; !result && port;
	     port = settings_next_port(settings, port))
		result = output_printf(output, err, "%s%u", port == first ? "" : " ", port);
	if (!result)
		result = output_printf(output, err, "%c%s%c", '\0', program ?: "", '\0');
	if (!result)
		result = output_commit(output, err);
	output_close(output);
	return result;
}

/* Unlike a snapshot, these hold no RAM, and another user may have to boot them. */
static void open_to_others(const struct files *files)
{
	mode_t mask = umask(0);

	umask(mask);
	chmod(files->initrd, 0666 & ~mask);
	if (files->disk)
		chmod(files->disk, 0666 & ~mask);
}

static int make(const struct files *files, const struct guest_recipe *recipe, struct error *err)
{
	struct container *image;
	struct kit kit;
	int result;

	if (check_files(files, err) || kit_find(&kit, err))
		return -1;
	image = container_open(files->source, CPU_HOST, err);
	result = image ? container_convert(image, &kit, recipe, files->initrd, files->disk, err) :
			 -1;
	if (!result)
		open_to_others(files);
	if (!result && files->facts)
		result = write_facts(
			files->facts, &kit, &image->settings,
			recipe->words ? *recipe->words : (char *)image->settings.command.data, err);
	container_close(image);
	return result;
}

static int run(const struct command *command, int argc, char **argv)
{
	struct recipe_arguments given = { 0 };
	struct guest_recipe recipe = { 0 };
	struct files files = { 0 };
	const struct argument table[] = {
		{ "SOURCE", .text = &files.source },
		{ "OUT", .text = &files.initrd },
		{ "disk", .text = &files.disk },
		{ "size", .text = &given.size },
		{ "facts", .text = &files.facts }, /* for tests: makes the disk as a build would */
		RECIPE_ARGUMENTS(given, recipe),
		{ "COMMAND", .rest = &recipe.words, .optional = true },
		{ 0 },
	};
	int status = cli_parse(command, argc, argv, table);
	struct error err;

	recipe.is_for_snapshot = files.facts;
	if (status == CLI_GO_ON && given.size && !files.disk)
		status = cli_usage_error(command, "--size goes with --disk");
	if (status == CLI_GO_ON)
		status = cli_parse_recipe(command, &given, "size", &recipe);
	if (status == CLI_GO_ON)
		status = make(&files, &recipe, &err) ? report_error(&err) : EXIT_SUCCESS;
	buffer_free(&recipe.options);
	return status;
}

const struct command make_guest_command = { "make-guest",
					    "make a guest of a container image, for 'run'", help,
					    run };
