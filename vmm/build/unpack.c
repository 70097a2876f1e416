/* The first stage of a build. */
#include <stdlib.h>

#include "vmm/build/build.h"

static int choose_port(struct build *build, const struct settings *settings, struct error *err)
{
	struct build_options *options = &build->options;

	if (options->port == PORT_OF_IMAGE) {
		options->port = settings_next_port(settings, 0);
		if (settings_next_port(settings, options->port))
			report("the image exposes several ports; using %d, unless --port names another",
			       options->port);
	}
	if (!options->port && options->warm_up_count)
		return fail(
			err, EINVAL,
			"--warm-up needs a port, and the image exposes none; name the program's with --port");
	if (options->port && !build->has_program && !options->command)
		return fail(
			err, EINVAL,
			"the image has no ENTRYPOINT or CMD, so nothing would listen on port %d; start its server in the background with a command after --",
			options->port);
	return 0;
}

int build_unpack(struct build *build)
{
	const struct build_options *options = &build->options;
	struct container *image;
	struct error err;
	int result;

	report("unpacking %s", options->image);
	image = container_open(options->image, options->boot.cpu_level, &err);
	if (!image)
		return report_error(&err);
	build->has_program = image->settings.command.size_bytes && *image->settings.command.data;
	result = choose_port(build, &image->settings, &err);
	if (!result)
		result = container_convert(image, &build->kit, &options->recipe, build->initrd,
					   build->disk, &err);
	container_close(image);
	return result ? report_error(&err) : EXIT_SUCCESS;
}
