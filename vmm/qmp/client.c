#include "vmm/qmp/client.h"

#include <poll.h>
#include <string.h>
#include <sys/stat.h>

#include "vmm/host/names.h"
#include "vmm/host/socket.h"

/* Long enough for an eager restore of a large guest, which greets only once it has loaded. */
#define GREETING_TIMEOUT_MS 60000

/* Fails with ECONNRESET at the end of the stream. */
static int receive(struct qmp_client *client, int timeout_ms, json_object **message,
		   struct error *err)
{
	struct pollfd input = { .fd = client->stream.fd, .events = POLLIN };
	int result;

	while (!(result = qmp_stream_next(&client->stream, message, err))) {
		if (!poll(&input, 1, timeout_ms))
			return fail(
				err, ETIMEDOUT,
				"%s does not answer; check that it is a control socket, and its thaw not stopped",
				client->path);
		result = qmp_stream_fill(&client->stream, err);
		if (!result)
			return fail(err, ECONNRESET, "the VM at %s ended before it answered",
				    client->path);
		if (result < 0)
			return -1;
	}
	if (result < 0)
		return fail(err, EPROTO,
			    "%s does not speak QMP; give the path that thaw got as --control",
			    client->path);
	return 0;
}

static int connect_by_name(const char *text, struct error *err)
{
	struct stat status;
	struct name name;

	if (!name_is_valid(text) || (!stat(text, &status) && S_ISSOCK(status.st_mode)))
		return socket_connect(text, 0, err);
	if (name_prepare(&name, text, err))
		return -1;
	if (name_is_taken(&name))
		return socket_connect(name.socket, 0, err);
	return fail(
		err, ENOENT,
		"nothing is listening on %s; give the path that a running thaw got as --control, or a name that 'thaw ps' lists",
		text);
}

int qmp_connect(struct qmp_client *client, const char *path, struct error *err)
{
	return qmp_connect_briefly(client, path, 0, err);
}

int qmp_connect_briefly(struct qmp_client *client, const char *path, int limit_ms,
			struct error *err)
{
	int fd = connect_by_name(path, err);
	json_object *greeting;

	*client = (struct qmp_client){ .path = path, .limit_ms = limit_ms };
	if (fd < 0)
		return -1;
	if (!qmp_stream_open(&client->stream, fd, err) &&
	    !receive(client, limit_ms ?: GREETING_TIMEOUT_MS, &greeting, err)) {
		json_object_put(greeting);
		if (!qmp_call(client, "qmp_capabilities", NULL, NULL, err))
			return 0;
	}
	qmp_disconnect(client);
	return -1;
}

void qmp_disconnect(struct qmp_client *client)
{
	qmp_stream_close(&client->stream);
}

/* Returns 1 if the message was not the reply. */
static int take_message(struct qmp_client *client, json_object *message, json_object **result,
			struct error *err)
{
	const char *event = json_get_text(message, "event");
	json_object *value;

	if (json_object_object_get_ex(message, "return", &value)) {
		if (result)
			*result = json_object_get(value);
		return 0;
	}
	if (json_object_object_get_ex(message, "error", &value))
		return fail(err, EREMOTEIO, "%s",
			    json_get_text(value, "desc") ?: "the command failed");
	value = json_object_object_get(message, "data");
	if (event && !strcmp(event, "THAW_MIGRATION_PROGRESS") && client->on_phase)
		client->on_phase(client, json_get_text(value, "phase") ?: "");
	if (event &&
	    (!strcmp(event, "THAW_SNAPSHOT_PROGRESS") ||
	     !strcmp(event, "THAW_MIGRATION_PROGRESS")) &&
	    progress_report(&client->progress, json_get_count(value, "done"),
			    json_get_count(value, "total"), err))
		return -1;
	return 1;
}

int qmp_call(struct qmp_client *client, const char *command, json_object *arguments,
	     json_object **result, struct error *err)
{
	json_object *message = json_object_new_object();
	int status;

	json_add_text(message, "execute", command);
	if (arguments)
		json_object_object_add(message, "arguments", arguments);
	status = qmp_stream_send(&client->stream, message, err) ? -1 : 1;
	json_object_put(message);

	while (status > 0) {
		if (receive(client, client->limit_ms ?: -1, &message, err))
			return -1;
		status = take_message(client, message, result, err);
		json_object_put(message);
	}
	return status;
}

int qmp_wait_for_end(struct qmp_client *client, struct error *err)
{
	json_object *message;

	while (!receive(client, -1, &message, err))
		json_object_put(message);
	return err->code == ECONNRESET ? 0 : -1;
}
