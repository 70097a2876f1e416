#include "vmm/libvirt/probe.h"

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "vmm/host/report.h"
#include "vmm/host/socket.h"
#include "vmm/libvirt/properties.h"
#include "vmm/qmp/server.h"

static void query_kvm(void *context, struct qmp_request *request, json_object *arguments)
{
	json_object *result = json_object_new_object();

	json_add_flag(result, "present", true);
	json_add_flag(result, "enabled", !access("/dev/kvm", R_OK | W_OK));
	qmp_return(request, result);
}

/* libvirt itself refuses most devices that are not listed here, and says which. */
static const struct qmp_command commands[] = {
	/* clang-format off */
	{ "query-kvm", .run = query_kvm },
	IDENTITY_COMMANDS,
	{ "qom-list-types", .reply = JSON([
		{ "name": "isa-serial" }, { "name": "virtio-mmio" }, { "name": "virtio-blk-device" },
		{ "name": "virtio-net-device" }, { "name": "virtio-balloon-device" },
		{ "name": "virtio-rng-device" }, { "name": "rng-random" }, { "name": "rng-builtin" }
	]) },
	{ "device-list-properties", .reply = JSON([
		{ "name": "deflate-on-oom" }, { "name": "free-page-reporting" }
	]) },
	/* This makes libvirt ask, before each save, whether anything stands in the way. */
	{ "query-qmp-schema", .reply = JSON([
		{ "name": "query-migrate", "meta-type": "command", "arg-type": "0", "ret-type": "1" },
		{ "name": "0", "meta-type": "object", "members": [] },
		{ "name": "1", "meta-type": "object", "members": [
			{ "name": "blocked-reasons", "type": "[str]" }
		] },
		{ "name": "[str]", "meta-type": "array", "element-type": "str" },
		{ "name": "str", "meta-type": "builtin", "json-type": "string" }
	]) },
	{ "query-migrate-capabilities", .reply = JSON([{ "capability": "events", "state": true }]) },
	{ "qom-list-properties", .reply = "[]" },
	{ "query-command-line-options", .reply = "[]" },
	{ "query-tpm-models", .reply = "[]" },
	{ "query-tpm-types", .reply = "[]" },
	{ 0 },
	/* clang-format on */
};

static int write_pid(const char *path, pid_t pid, struct error *err)
{
	struct output *output = output_create(path, err);
	int result = !output || output_printf(output, err, "%d\n", pid) ?
			     -1 :
			     output_commit(output, err);

	output_close(output);
	return result;
}

/* libvirt waits for our standard error to close, and ends us when it has its answers. */
static int serve(int listen_fd, struct error *err)
{
	int null_fd = open("/dev/null", O_RDWR | O_CLOEXEC);
	struct loop loop = { 0 };
	struct qmp_server *server;

	setsid();
	for (int fd = 0; fd <= STDERR_FILENO; fd++)
		dup2(null_fd, fd);
	server = qmp_server_create(&loop, listen_fd, commands, NULL, err);
	while (server && !loop_run_once(&loop, err))
		continue;
	qmp_server_destroy(server);
	loop_free(&loop);
	return -1;
}

static int start(const char *address, const char *pid_file, struct error *err)
{
	struct listener listener;
	pid_t child;

	if (strncmp(address, "unix:", strlen("unix:")) != 0)
		return fail_unsupported(err, "the monitor at '%s'", address);
	if (listener_open(&listener, address + strlen("unix:"), SOCKET_PRIVATE, err))
		return -1;
	child = fork();
	if (child < 0)
		return fail_errno(err, "cannot start a process");
	return child ? write_pid(pid_file, child, err) : serve(listener.fd, err);
}

int probe_run(const struct domain *domain)
{
	struct error err;
	json_object *socket = properties_parse(domain->probe_socket, "address", &err);
	int result = socket ? start(property(socket, "address"), domain->pid_file, &err) : -1;

	json_object_put(socket);
	return result ? report_error(&err) : EXIT_SUCCESS;
}
