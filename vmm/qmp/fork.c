/* The command with which `thaw fork` gets what the children start from. A VM cannot start them. */
#include <unistd.h>

#include "vmm/devices/virtio/virtio.h"
#include "vmm/host/socket.h"
#include "vmm/qmp/control.h"

/* They are too few to fill a new socket. */
static bool send_fd(int socket_fd, int fd)
{
	return fd < 0 || socket_send(socket_fd, "", 1, &fd) == 1;
}

static bool send_image(int socket_fd, const struct fork_image *image)
{
	bool is_sent = send_fd(socket_fd, image->state_fd);

	for (size_t i = 0; i < image->file_count; i++)
		is_sent &= send_fd(socket_fd, image->files[i].fd);
	for (size_t i = 0; i < image->layer_count; i++)
		is_sent &= send_fd(socket_fd, image->layer_fds[i]);
	return is_sent;
}

static void describe_nets(json_object *list, const struct device_options *devices)
{
	for (const struct net_options *net = devices->nets;
	     net < devices->nets + devices->net_count; net++) {
		json_object *entry = json_append_object(list);

		json_add_flag(entry, "user", net->kind == NET_USER);
		json_add_flag(entry, "loopback", net->reaches_loopback);
	}
}

static json_object *describe(const struct control *control)
{
	const struct fork *fork = &control->fork;
	json_object *reply = json_object_new_object(), *files = json_add_array(reply, "files");

	for (size_t i = 0; i < fork->image.file_count; i++) {
		json_object *file = json_append_object(files);

		json_add_text(file, "location", fork->image.files[i].location);
		json_add_flag(file, "sent", fork->image.files[i].fd >= 0);
	}
	json_add_text(reply, "digest",
		      fork->image.pin.is_set ? digest_format(&fork->image.pin.digest).text : NULL);
	json_add_count(reply, "layers", fork->image.layer_count);
	describe_nets(json_add_array(reply, "nets"), &control->vm->config.devices);
	ports_describe(control->ports, reply);
	json_add_flag(reply, "holds_secrets", vm_has_secrets(control->vm));
	json_add_count(reply, "copied_bytes", fork->copied_bytes);
	json_add_fraction(reply, "pause_ms", fork->pause_ns, NS_PER_MS);
	return reply;
}

static void on_finished(struct operation *operation, const struct error *err)
{
	struct control *control = container_of(operation, struct control, fork.operation);

	control_report_changes(control);
	if (err)
		qmp_fail(control->waiting, "%s", err->message);
	else if (send_image(control->fork_fd, &control->fork.image))
		qmp_return(control->waiting, describe(control));
	else
		qmp_fail(control->waiting, "cannot pass the guest's files on: %m");
	if (!err)
		fork_image_close(&control->fork.image);
	close(control->fork_fd);
}

/* The first few cards of the children are on networks that the user has given. */
static int check_taps(const struct machine *machine, uint64_t given, struct error *err)
{
	struct virtio *card;

	for (unsigned int i = MIN(given, MAX_NETS); (card = virtio_find(machine, &net_type, i));
	     i++) {
		if (net_is_on_tap(card))
			return fail(
				err, ENOTSUP,
				"the guest is on a tap, which its forks cannot share; give --net user or --net none");
	}
	return 0;
}

void control_fork(void *context, struct qmp_request *request, json_object *arguments)
{
	struct control *control = context;
	int fd = qmp_take_fd(request);
	struct error err;

	if (fd < 0) {
		qmp_fail(request, "thaw-fork needs a stream socket, sent with SCM_RIGHTS");
		return;
	}
	control->fork.operation.finished = on_finished;
	if (check_taps(control->vm->machine, json_get_count(arguments, "nets"), &err) ||
	    fork_start(&control->fork, control->vm, &err)) {
		qmp_fail(request, "%s", err.message);
		close(fd);
		return;
	}
	control->waiting = request;
	control->fork_fd = fd;
}
