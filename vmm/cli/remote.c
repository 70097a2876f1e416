#include "vmm/cli/remote.h"

#include <string.h>
#include <unistd.h>

#include "vmm/cli/control.h"
#include "vmm/host/console.h"

/* A quiet command is nothing to remark on, unless the whole guest is being held up. */
static void on_silence(struct agent *agent)
{
	struct remote *remote = container_of(agent, struct remote, agent);
	struct qmp_client client;
	struct error ignored;
	json_object *status;

	if (remote->stall_reported || qmp_connect(&client, remote->control, &ignored))
		return;
	if (!qmp_call(&client, "query-status", NULL, &status, &ignored)) {
		const char *reason = json_get_text(status, "thaw-waiting-for");

		remote->stall_reported = reason && !strcmp(reason, CONSOLE_STALL);
		if (remote->stall_reported)
			report("the guest is waiting for %s", reason);
		json_object_put(status);
	}
	qmp_disconnect(&client);
}

/* Connects anew each time, so that a long command does not take up one of the socket's places. */
static int attach(struct agent *agent, int fd, struct error *err)
{
	struct remote *remote = container_of(agent, struct remote, agent);
	json_object *status = NULL, *reply = NULL;
	struct qmp_client client;
	int result = qmp_connect(&client, remote->control, err);

	if (!result) {
		result = qmp_call(&client, "query-status", NULL, &status, err);
		if (!result && !strcmp(json_get_text(status, "status") ?: "", "paused"))
			result = fail(err, EAGAIN,
				      "the guest is paused; start it with 'thaw resume'");
		client.stream.fd_to_send = fd;
		if (!result)
			result = qmp_call(&client, "thaw-vsock-attach", NULL, &reply, err);
		remote->request_number = json_get_count(reply, "request");
		json_object_put(reply);
		json_object_put(status);
		qmp_disconnect(&client);
	}
	close(fd);
	return result;
}

void remote_init(struct remote *remote, const char *control)
{
	*remote =
		(struct remote){ .agent = { .attach = attach, .on_silence = on_silence, .fd = -1 },
				 .control = control };
}

void remote_find_cause(const struct remote *remote, struct error *err)
{
	json_object *arguments, *reply;
	struct qmp_client client;
	struct error ignored;

	if (err->code != ECONNRESET || !remote->request_number ||
	    qmp_connect(&client, remote->control, &ignored))
		return;
	arguments = json_object_new_object();
	json_add_count(arguments, "request", remote->request_number);
	if (!qmp_call(&client, "thaw-query-request", arguments, &reply, &ignored)) {
		if (json_get_text(reply, "failure"))
			error_set(err, EIO, "%s", json_get_text(reply, "failure"));
		json_object_put(reply);
	}
	qmp_disconnect(&client);
}
