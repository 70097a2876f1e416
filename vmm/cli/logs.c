#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "vmm/cli/cli.h"
#include "vmm/host/names.h"

#define LOOK_AGAIN_MS 100

static const char help[] =
	"Usage: thaw logs NAME [-f]\n"
	"\n"
	"Prints the console of a guest or a pool that was started with --name and --detach. At least\n"
	"its last 512 KiB are kept, until it ends.\n"
	"\n"
	"  -f, --follow   go on printing until it ends\n"
	"\n"
	"Example:\n"
	"  thaw logs box -f\n";

/* A guest's terminal ends each line with a carriage return too. */
static void print_rest(int fd)
{
	char bytes[64 * KIB];

	for (ssize_t size_bytes; (size_bytes = read(fd, bytes, sizeof(bytes))) > 0;) {
		for (ssize_t i = 0; i < size_bytes; i++) {
			if (bytes[i] != '\r')
				putchar(bytes[i]);
		}
	}
	fflush(stdout);
}

static bool is_same_file(int fd, int other_fd)
{
	struct stat one, other;

	return !fstat(fd, &one) && !fstat(other_fd, &other) && one.st_ino == other.st_ino &&
	       one.st_dev == other.st_dev;
}

/* Closes fd. */
static void follow(const struct name *name, int fd)
{
	for (bool is_alive = true; is_alive && !ferror(stdout);) {
		int latest;

		poll(NULL, 0, LOOK_AGAIN_MS);
		is_alive = name_is_taken(name);
		latest = open(name->log, O_RDONLY | O_CLOEXEC);
		print_rest(fd);
		if (latest >= 0 && !is_same_file(fd, latest)) {
			close(fd);
			fd = latest;
			print_rest(fd);
		} else {
			close_if_open(latest);
		}
	}
	close(fd);
}

static int show(const char *text, bool follows, struct error *err)
{
	char old_path[PATH_MAX + 1];
	struct name name;
	int fd, old_fd;

	if (name_prepare(&name, text, err))
		return -1;
	if (!name_is_taken(&name))
		return fail(err, ENOENT, "nothing has the name '%s'; 'thaw ps' lists the names",
			    text);
	fd = open(name.log, O_RDONLY | O_CLOEXEC);
	if (fd < 0)
		return fail(
			err, ENOENT,
			"%s has no log, since its console is a stream; start it with --detach, or with --console FILE",
			text);
	snprintf(old_path, sizeof(old_path), "%s" OLD_LOG_SUFFIX, name.log);
	old_fd = open(old_path, O_RDONLY | O_CLOEXEC);
	if (old_fd >= 0 && !is_same_file(old_fd, fd))
		print_rest(old_fd);
	close_if_open(old_fd);
	print_rest(fd);
	if (follows)
		follow(&name, fd);
	else
		close(fd);
	return 0;
}

static int run(const struct command *command, int argc, char **argv)
{
	const char *name = NULL;
	bool follows = false;
	const struct argument table[] = {
		{ "NAME", .text = &name },
		{ "follow", .flag = &follows, .letter = 'f' },
		{ 0 },
	};
	int status = cli_parse(command, argc, argv, table);
	struct error err;

	if (status != CLI_GO_ON)
		return status;
	return show(name, follows, &err) ? report_error(&err) : EXIT_SUCCESS;
}

const struct command logs_command = { "logs", "print the console of a named guest", help, run };
