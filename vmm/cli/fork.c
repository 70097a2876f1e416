#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include "vmm/cli/control.h"
#include "vmm/cli/guest.h"
#include "vmm/host/detach.h"
#include "vmm/host/signals.h"

static const char help[] =
	"Usage: thaw fork CONTROL NEW... [OPTION...]\n"
	"\n"
	"Makes running copies of a running guest, with its processes, RAM and copy-on-write disks. Each\n"
	"NEW is the name of one, which goes on in the background. Either all of them start, or none.\n"
	"Ports that the guest publishes are published for each on free ports; 'thaw ps' lists those.\n"
	"\n"
	"  --net NETWORK       for their next network card: user or none; by default as the guest's\n"
	"  -e, --env NAME=VALUE\n"
	"                      set a variable in each; NAME alone passes ours on; may be repeated\n" HELP_SECRET
		HELP_WAKE_LIMIT HELP_KEEP HELP_NO_SECCOMP
	"  --json              print how long the guest was paused, and how much was copied\n"
	"\n"
	"Example:\n"
	"  thaw fork box try-1 try-2\n";

struct family {
	const char *parent;
	struct text_list names;
	struct session_arguments given;
	json_object *reply;
	struct fork_image image;
	struct child {
		pid_t pid; /* 0 once it has been waited for */
		int fd;
	} children[MAX_REPEATS];
	size_t child_count;
};

static int check_names(const struct command *command, const struct text_list *names)
{
	struct name name;
	struct error err;

	for (size_t i = 0; i < names->count; i++) {
		if (name_prepare(&name, names->items[i], &err) || name_check_free(&name, &err))
			return err.code == EINVAL ? cli_usage_error(command, "%s", err.message) :
						    report_error(&err);
		for (size_t other = 0; other < i; other++) {
			if (!strcmp(names->items[other], name.text))
				return cli_usage_error(command, "the name '%s' is given twice",
						       name.text);
		}
	}
	return CLI_GO_ON;
}

static int receive_fd(int socket_fd, int *fd, struct error *err)
{
	char byte;

	*fd = -1;
	if (socket_receive(socket_fd, &byte, 1, fd) != 1 || *fd < 0)
		return fail(err, EPROTO, "the guest's files did not arrive; raise ulimit -n");
	return 0;
}

static int receive_image(int socket_fd, json_object *reply, struct fork_image *image,
			 struct error *err)
{
	json_object *files = json_member(reply, "files");
	uint64_t layers = json_get_count(reply, "layers");

	if (!layers || layers > MAX_FORK_LAYERS || json_length(files) + layers > MAX_CHAIN_LENGTH)
		return fail(err, EPROTO, "the guest runs in another release of thaw; use that one");
	if (json_get_pin(reply, &image->pin, err) || receive_fd(socket_fd, &image->state_fd, err))
		return -1;
	while (image->file_count < json_length(files)) {
		json_object *entry = json_object_array_get_idx(files, image->file_count);
		struct fork_file *file = &image->files[image->file_count++];

		*file = (struct fork_file){ -1, json_text_of(entry, "location") };
		if (json_object_get_boolean(json_member(entry, "sent")) &&
		    receive_fd(socket_fd, &file->fd, err))
			return -1;
	}
	while (image->layer_count < layers) {
		if (receive_fd(socket_fd, &image->layer_fds[image->layer_count++], err))
			return -1;
	}
	return 0;
}

static int ask_parent(struct qmp_client *client, const void *context, struct error *err)
{
	struct family *family = *(struct family *const *)context;
	json_object *arguments;
	int pair[2], result;

	if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0, pair))
		return fail_errno(err, "cannot create a socket");
	client->stream.fd_to_send = pair[1];
	arguments = json_object_new_object();
	json_add_count(arguments, "nets", family->given.options.vm.devices.net_count);
	result = qmp_call(client, "thaw-fork", arguments, &family->reply, err);
	if (!result)
		result = receive_image(pair[0], family->reply, &family->image, err);
	close(pair[0]);
	close(pair[1]);
	return result;
}

static int inherit_options(struct family *family, struct error *err)
{
	json_object *nets = json_member(family->reply, "nets"),
		    *ports = json_member(family->reply, "published");
	struct session_options *options = &family->given.options;
	struct device_options *devices = &options->vm.devices;
	char text[32];

	for (; devices->net_count < MIN(json_length(nets), MAX_NETS); devices->net_count++) {
		json_object *net = json_object_array_get_idx(nets, devices->net_count);

		devices->nets[devices->net_count] = (struct net_options){
			json_object_get_boolean(json_member(net, "user")) ? NET_USER : NET_NONE,
			.reaches_loopback = json_object_get_boolean(json_member(net, "loopback")),
		};
	}
	for (size_t i = 0; i < json_length(ports); i++) {
		snprintf(text, sizeof(text), "0:%u",
			 (uint16_t)json_get_count(json_object_array_get_idx(ports, i),
						  "guest_port"));
		if (port_list_add(&options->publish, PORT_PUBLISH, text, err))
			return -1;
	}
	options->vm.inherits_secrets =
		json_object_get_boolean(json_member(family->reply, "holds_secrets"));
	return 0;
}

static int be_child(struct family *family, const char *text, int fd)
{
	struct session_options *options = &family->given.options;
	struct name *name = &family->given.name;
	char origin[PATH_MAX];
	struct error err;

	for (size_t i = 0; i < family->child_count; i++)
		close(family->children[i].fd);
	if (name_prepare(name, text, &err))
		return report_error(&err);
	snprintf(origin, sizeof(origin), "fork of %s", family->parent);
	options->detach_fd = fd;
	return session_fork(options, origin, &family->image);
}

static void undo(struct family *family)
{
	struct buffer entries = { 0 };
	struct error ignored;

	for (size_t i = 0; i < family->child_count; i++) {
		if (family->children[i].pid && !kill(family->children[i].pid, SIGKILL))
			waitpid(family->children[i].pid, NULL, 0);
	}
	names_list(&entries, &ignored);
	buffer_free(&entries);
	report("no fork was made, and the guest goes on");
}

/* A signal ends the wait, so that it leaves no children either. */
static int await_children(struct family *family)
{
	struct error err;
	int signal_fd = signals_watch(0, &err);
	int status = signal_fd < 0 ? report_error(&err) : EXIT_SUCCESS;

	for (size_t i = 0; !status && i < family->child_count; i++) {
		struct child *child = &family->children[i];
		struct pollfd polled[] = { { signal_fd, POLLIN, 0 }, { child->fd, POLLIN, 0 } };

		if (TEMP_FAILURE_RETRY(poll(polled, ARRAY_SIZE(polled), -1)) < 0 || polled->revents)
			status = EXIT_FAILURE;
		else if ((status = detach_wait(child->fd, child->pid)))
			child->pid = 0;
	}
	close_if_open(signal_fd);
	return status;
}

static int start_children(struct family *family)
{
	int status = EXIT_SUCCESS;
	struct error err;

	signal(SIGCHLD, SIG_DFL);
	while (!status && family->child_count < family->names.count) {
		struct child *child = &family->children[family->child_count];

		child->pid = detach_fork(&child->fd, &err);
		if (!child->pid)
			exit(be_child(family, family->names.items[family->child_count], child->fd));
		if (child->pid < 0)
			status = report_error(&err);
		else
			family->child_count++;
	}
	status = status ?: await_children(family);
	if (status)
		undo(family);
	return status ? EXIT_FAILURE : EXIT_SUCCESS;
}

static void print_figures(json_object *reply)
{
	json_object *figures = json_object_new_object();

	json_object_object_add(figures, "pause_ms",
			       json_object_get(json_member(reply, "pause_ms")));
	json_add_count(figures, "copied_bytes", json_get_count(reply, "copied_bytes"));
	puts(json_pretty(figures));
	json_object_put(figures);
}

static int check_nets(const struct command *command, const struct device_options *devices)
{
	for (size_t i = 0; i < devices->net_count; i++) {
		if (devices->nets[i].kind == NET_TAP)
			return cli_usage_error(
				command, "forks cannot share a tap; give --net user or --net none");
	}
	return CLI_GO_ON;
}

static int fork_family(struct family *family)
{
	int status = cli_with_control(family->parent, ask_parent, &family);
	struct error err;

	if (!status)
		status =
			inherit_options(family, &err) ? report_error(&err) : start_children(family);
	fork_image_close(&family->image);
	return status;
}

static int run(const struct command *command, int argc, char **argv)
{
	struct family family = {
		.given = { .options = { .vm.rewinds = true, .detach = true },
			   .restoring = true,
			   .clones = true },
		.image.state_fd = -1,
	};
	struct session_arguments *given = &family.given;
	bool json = false;
	const struct argument table[] = {
		{ "CONTROL", .text = &family.parent },
		{ "NEW", .list = &family.names },
		{ "net", .list = &given->devices.nets },
		{ "env", .list = &given->task.variables, .letter = 'e' },
		{ "secret", .list = &given->secrets },
		{ "wake-limit", .text = &given->wake_limit },
		{ "keep", .text = &given->keep },
		{ "no-seccomp", .flag = &given->options.vm.no_seccomp },
		{ "json", .flag = &json },
		{ 0 },
	};
	int status = cli_parse(command, argc, argv, table);

	given->name_text = *family.names.items;
	if (status == CLI_GO_ON)
		status = check_names(command, &family.names);
	if (status == CLI_GO_ON)
		status = cli_check_session(command, given, NULL, 0);
	if (status == CLI_GO_ON)
		status = check_nets(command, &given->options.vm.devices);
	if (status == CLI_GO_ON)
		status = fork_family(&family);
	if (!status && json && family.reply)
		print_figures(family.reply);
	json_object_put(family.reply);
	clone_settings_free(&given->settings);
	return status;
}

const struct command fork_command = { "fork", "make running copies of a guest", help, run };
