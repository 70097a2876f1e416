/* Has images/make-guest turn the image into a disk. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "vmm/build/build.h"

#define SCRIPT_BYTES (PATH_MAX + 32)

/* From the folder of this program: as installed, in build/, and in a folder of that. */
static int find_script(char script[SCRIPT_BYTES], struct error *err)
{
	static const char *const places[] = { "../libexec/thaw", "../images", "../../images" };
	char own[PATH_MAX];

	if (!realpath("/proc/self/exe", own))
		return fail_errno(err, "cannot find this program in /proc");
	*strrchr(own, '/') = '\0';
	for (size_t i = 0; i < ARRAY_SIZE(places); i++) {
		snprintf(script, SCRIPT_BYTES, "%s/%s/make-guest", own, places[i]);
		if (!access(script, X_OK))
			return 0;
	}
	return fail(
		err, ENOENT,
		"%s/../libexec/thaw/make-guest is missing; install all of thaw, with its package or 'make install'",
		own);
}

static const char **add_option(const char **next, const char *name, const char *value)
{
	if (value) {
		*next++ = name;
		*next++ = value;
	}
	return next;
}

static const char **list_arguments(const struct build *build, const char *script, char *image,
				   struct error *err)
{
	const struct build_options *options = &build->options;
	const char *fixed[] = { script,	     image,	build->initrd, "--disk",
				build->disk, "--facts", build->facts };
	const struct buffer *variables = &options->variables;
	size_t count = ARRAY_SIZE(fixed) + 6 + variables->size_bytes + 2 * options->hook_count;
	const char **words = allocate(count * sizeof(*words), err), **next;

	if (!words)
		return NULL;
	next = mempcpy(words, fixed, sizeof(fixed));
	next = add_option(next, "--size", options->disk_size);
	next = add_option(next, "--stop-timeout", options->stop_timeout);
	for (size_t at = 0; at < variables->size_bytes; at += strlen(next[-1]) + 2)
		next = add_option(next, "--env", (const char *)variables->data + at + 1);
	for (size_t i = 0; i < options->hook_count; i++)
		next = add_option(next, "--on-wake", options->hooks[i]);
	if (options->no_reseed)
		*next = "--no-reseed";
	return words;
}

/* It leads a process group, so that all its tools can be interrupted together. */
int build_unpack(struct build *build)
{
	const char *given = build->options.image;
	char script[SCRIPT_BYTES], image[PATH_MAX + 2];
	const char **words;
	struct error err;

	report("unpacking %s", given);
	snprintf(image, sizeof(image), "%s%s", *given == '-' && given[1] ? "./" : "", given);
	words = find_script(script, &err) ? NULL : list_arguments(build, script, image, &err);
	if (words) {
		setpgid(0, 0);
		setenv("TMPDIR", build->folder, true);
		execv(script, (char *const *)words);
		error_set_errno(&err, "cannot run %s", script);
		free(words);
	}
	return report_error(&err);
}

/* They come in order, with a space after each. */
static int choose_port(struct build_options *options, const char *exposed, struct error *err)
{
	char *rest;
	long lowest = strtol(exposed, &rest, 10);

	if (options->port == PORT_OF_IMAGE) {
		options->port = lowest > 0 && lowest <= UINT16_MAX ? (int)lowest : 0;
		if (strpbrk(rest, "0123456789"))
			report("the image exposes several ports; using %d, unless --port names another",
			       options->port);
	}
	if (!options->port && options->warm_up_count)
		return fail(
			err, EINVAL,
			"--warm-up needs a port, and the image exposes none; name the program's with --port");
	return 0;
}

/* Three texts that each end in a NUL: the kernel, the exposed ports, and the program or nothing. */
int build_read_facts(struct build *build, struct error *err)
{
	FILE *file = fopen(build->facts, "re");
	char *facts[3] = { NULL };
	size_t count = 0;
	int result;

	while (file && count < ARRAY_SIZE(facts) &&
	       getdelim(&facts[count], &(size_t){ 0 }, '\0', file) > 0)
		count++;
	if (count == ARRAY_SIZE(facts)) {
		snprintf(build->kernel, sizeof(build->kernel), "%s", facts[0]);
		build->has_program = *facts[2];
		result = choose_port(&build->options, facts[1], err);
	} else {
		result = fail(err, EPROTO, "make-guest is not this thaw's own; install thaw again");
	}
	if (!result && build->options.port && !build->has_program && !build->options.command)
		result = fail(
			err, EINVAL,
			"the image has no ENTRYPOINT or CMD, so nothing would listen on port %d; start its server in the background with a command after --",
			build->options.port);
	for (size_t i = 0; i < ARRAY_SIZE(facts); i++)
		free(facts[i]);
	if (file)
		fclose(file);
	return result;
}
