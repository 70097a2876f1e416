/*
 * Whatever a client sends, each line that it gets is one QMP message, and the server lets it go.
 * The commands read their arguments as the real ones do, and act on none: those name files and
 * hosts.
 */
#include <sys/socket.h>
#include <unistd.h>

#include "tests/fuzz/fuzz.h"
#include "vmm/core/migration/endpoint.h"
#include "vmm/qmp/server.h"

struct client {
	struct watch watch;
	struct fields unsent;
	struct buffer replies;
	struct qmp_server *server;
	struct qmp_request *waiting;
	bool dropped;
};

static void migrate(void *context, struct qmp_request *request, json_object *arguments)
{
	const char *address = json_get_text(arguments, "address") ?: "";
	struct endpoint endpoint;
	bool plain;
	int result = json_get_flag(arguments, "plain", &plain, &fuzz_err);

	if (!result)
		result = endpoint_parse(&endpoint, address, json_get_text(arguments, "key"), plain,
					&fuzz_err);
	qmp_conclude(request, result, &fuzz_err);
}

static void balloon(void *context, struct qmp_request *request, json_object *arguments)
{
	json_object *data = json_object_new_object();

	json_add_count(data, "actual", json_get_count(arguments, "value"));
	qmp_event(((struct client *)context)->server, "BALLOON_CHANGE", data);
	qmp_return(request, NULL);
}

static void answer_later(void *context, struct qmp_request *request, json_object *arguments)
{
	((struct client *)context)->waiting = request;
}

static const struct qmp_command commands[] = {
	{ "balloon", balloon, QMP_ARGUMENTS("value") },
	{ "query-tpm-types", .reply = "[]" },
	{ "thaw-migrate", migrate, QMP_ARGUMENTS("address", "key", "plain") },
	{ "thaw-snapshot", answer_later, QMP_ARGUMENTS("path") },
	{ 0 },
};

static void on_ready(struct watch *watch)
{
	struct client *client = container_of(watch, struct client, watch);
	size_t piece_bytes = MIN(client->unsent.size_bytes, 1 + client->unsent.size_bytes / 2);
	char bytes[16 * KIB];
	ssize_t got = recv(watch->fd, bytes, sizeof(bytes), 0);

	client->dropped = !got || (got < 0 && errno != EAGAIN);
	require(!buffer_append(&client->replies, bytes, MAX(got, 0), &fuzz_err));
	send(watch->fd, client->unsent.data, piece_bytes, MSG_NOSIGNAL);
	client->unsent = (struct fields){ client->unsent.data + piece_bytes,
					  client->unsent.size_bytes - piece_bytes };
	if (!client->unsent.size_bytes) {
		shutdown(watch->fd, SHUT_WR);
		watch->events = POLLIN;
	}
}

static void check_replies(const struct buffer *replies)
{
	json_tokener *tokener = json_tokener_new();

	for (const uint8_t *line = replies->data, *end; line < replies->data + replies->size_bytes;
	     line = end + 1) {
		json_object *message;

		require(end = memchr(line, '\n', replies->data + replies->size_bytes - line));
		json_tokener_reset(tokener);
		message = json_tokener_parse_ex(tokener, (const char *)line, end - line);
		require(json_object_object_get_ex(message, line == replies->data ? "QMP" : "return",
						  NULL) ||
			json_get_text(json_object_object_get(message, "error"), "class") ||
			json_get_text(message, "event"));
		json_object_put(message);
	}
	json_tokener_free(tokener);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size_bytes)
{
	int listen_fd = listen_privately();
	struct client client = { .watch = { connect_to(listen_fd), POLLIN | POLLOUT,
					    .ready = on_ready },
				 .unsent = { data, size_bytes } };
	struct loop loop = { 0 };

	require(client.server = qmp_server_create(&loop, listen_fd, commands, &client, &fuzz_err));
	loop_add(&loop, &client.watch);
	while (!client.dropped) {
		require(!loop_run_once(&loop, &fuzz_err));
		if (client.waiting)
			qmp_return(client.waiting, NULL);
		client.waiting = NULL;
	}
	require(client.replies.size_bytes);
	check_replies(&client.replies);
	qmp_server_destroy(client.server);
	loop_free(&loop);
	buffer_free(&client.replies);
	close(client.watch.fd);
	return 0;
}
