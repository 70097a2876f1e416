#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "vmm/agent/tree.h"
#include "vmm/cli/command.h"
#include "vmm/cli/remote.h"
#include "vmm/host/names.h"

#define WAIT_S 60

static const char help[] =
	"Usage: thaw cp FILE CONTROL:PATH\n"
	"       thaw cp CONTROL:PATH FILE\n"
	"\n"
	"Copies a file or a folder into a guest, or out of it, with its modes, times and links. The guest\n"
	"needs no shell or tar. A destination that is a folder gets the copy inside it. A source that\n"
	"ends with /. stands for what is in it. What comes out stays within the destination.\n"
	"\n"
	"Example:\n"
	"  thaw cp src box:/work\n";

struct copy {
	char control[PATH_MAX], name[NAME_MAX + 1];
	const char *host_path, *guest_path;
	bool goes_in;
	FILE *stream;
	bool is_whole, has_begun;
};

/* Both a socket's path and a file's may have a colon, so it goes by what is there. */
static const char *split_guest_path(const char *text, char control[PATH_MAX])
{
	struct error ignored;
	struct stat status;
	struct name name;

	for (const char *colon = text; (colon = strchr(colon + 1, ':'));) {
		snprintf(control, PATH_MAX, "%.*s", (int)(colon - text), text);
		if ((!stat(control, &status) && S_ISSOCK(status.st_mode)) ||
		    (name_is_valid(control) && !name_prepare(&name, control, &ignored) &&
		     name_is_taken(&name)))
			return colon[1] ? colon + 1 : ".";
	}
	return NULL;
}

/* It is we who name the copy, and never the guest. */
static void choose_name(const char *source, char name[NAME_MAX + 1])
{
	const char *end = source + strlen(source), *start;

	while (end > source && end[-1] == '/')
		end--;
	for (start = end; start > source && start[-1] != '/';)
		start--;
	snprintf(name, NAME_MAX + 1, "%.*s", (int)(end - start), start);
	if (!*name || !strcmp(name, ".."))
		stpcpy(name, ".");
}

static void complain(const char *text)
{
	report("%s", text);
}

static void do_our_side(void *argument)
{
	static const struct tree_options options = { .complain = complain };
	struct copy *copy = argument;

	copy->has_begun = copy->goes_in || ungetc(getc(copy->stream), copy->stream) != EOF;
	if (copy->goes_in)
		copy->is_whole = tree_send(copy->stream, copy->host_path, &options);
	else
		copy->is_whole = tree_receive(copy->stream, copy->host_path, copy->name, &options);
	fclose(copy->stream);
}

/* Returns the exit status of the guest's side. */
static int run_both_sides(struct copy *copy, struct guest_command *command, struct agent *agent,
			  struct error *err)
{
	struct thread thread = { 0 };
	int ends[2], status = -1;

	if (pipe2(ends, O_CLOEXEC))
		return fail_errno(err, "cannot make a pipe");
	command->input_fd = copy->goes_in ? ends[0] : -1;
	command->output_fd = copy->goes_in ? -1 : ends[1];
	copy->stream = copy->goes_in ? fdopen(ends[1], "w") : fdopen(ends[0], "r");
	if (!copy->stream)
		error_set_errno(err, "cannot make a pipe");
	else if (!thread_start(&thread, "copy", do_our_side, copy, err))
		status = command->job.run(&command->job, agent, NULL, err);
	close(ends[copy->goes_in ? 0 : 1]);
	thread_join(&thread);
	/* Our side has stopped reading, and has said why. */
	return status < 0 && err->code == EPIPE && !copy->is_whole ? EXIT_FAILURE : status;
}

static int check_guest(const struct remote *remote, struct error *err)
{
	if (remote->request_number)
		return fail(
			err, ENOTSUP,
			"a pool forgets each guest at once; copy to a guest that 'thaw restore' has started");
	if (!(remote->agent.features & AGENT_HAS_COPIER))
		return fail(
			err, ENOTSUP,
			"the guest's agent is too old to copy files; pipe them through 'thaw exec', or make the guest again with this thaw");
	return 0;
}

static int copy_through_agent(struct copy *copy, struct error *err)
{
	char *words[] = { "/proc/self/exe",
			  TREE_VERB,
			  copy->goes_in ? "in" : "out",
			  (char *)copy->guest_path,
			  copy->goes_in ? copy->name : NULL,
			  NULL };
	struct guest_command command = { .words = words };
	struct remote remote;
	int status = guest_command_init(&command, err);

	remote_init(&remote, copy->control);
	if (!status)
		status = agent_options_add(&command.options, AGENT_OPTION_USER, "0:0", err);
	if (!status)
		status = agent_connect(&remote.agent, WAIT_S, err);
	if (!status)
		status = check_guest(&remote, err);
	if (!status)
		status = run_both_sides(copy, &command, &remote.agent, err);
	agent_close(&remote.agent);
	guest_command_free(&command);
	return status;
}

static int run(const struct command *command, int argc, char **argv)
{
	const char *source = NULL, *destination = NULL;
	const struct argument table[] = { { "SOURCE", .text = &source },
					  { "DESTINATION", .text = &destination },
					  { 0 } };
	int status = cli_parse(command, argc, argv, table);
	struct copy copy = { 0 };
	char other[PATH_MAX];
	struct error err;

	if (status != CLI_GO_ON)
		return status;
	if (!*source || !*destination || (!strchr(source, ':') && !strchr(destination, ':')))
		return cli_usage_error(command,
				       "give one path on the host, and one as CONTROL:PATH");
	copy.goes_in = split_guest_path(destination, other);
	if (copy.goes_in && split_guest_path(source, other))
		return cli_usage_error(command,
				       "both paths are in guests; copy out first, and then in");
	copy.guest_path = split_guest_path(copy.goes_in ? destination : source, copy.control);
	if (!copy.guest_path) {
		report("no running guest is named before the colon; 'thaw ps' lists the names");
		return EXIT_FAILURE;
	}
	copy.host_path = copy.goes_in ? source : destination;
	choose_name(copy.goes_in ? source : copy.guest_path, copy.name);
	signal(SIGPIPE, SIG_IGN);
	status = copy_through_agent(&copy, &err);
	if (status < 0)
		return report_error(&err);
	if (status > EXIT_FAILURE || (!status && !copy.has_begun))
		report("the copy is not whole; the guest's side ended with status %d", status);
	return status || !copy.is_whole ? EXIT_FAILURE : EXIT_SUCCESS;
}

const struct command cp_command = { "cp", "copy files into a guest, or out of it", help, run };
