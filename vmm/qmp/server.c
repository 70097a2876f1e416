/*
 * Clients are untrusted, and nothing that one does may block the loop. One that has replies waiting
 * is not read from, and one that lets too many events pile up is dropped.
 */
#include "vmm/qmp/server.h"

#include <assert.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <unistd.h>

#include "snapshot-format/base/version.h"
#include "vmm/qmp/stream.h"

#define MAX_CLIENTS 32
#define NEGOTIATE   "qmp_capabilities"

struct qmp_request {
	bool open;
	json_object *message;
};

struct connection {
	struct qmp_server *server;
	LIST_ENTRY(connection) link;
	struct watch watch;
	struct qmp_stream stream;
	struct qmp_request request;
	bool negotiated;
	bool input_ended; /* it may still be waiting for replies */
	bool broken;
};

struct table {
	const struct qmp_command *commands;
	void *context;
};

struct qmp_server {
	struct loop *loop;
	struct watch watch;
	const char *absence;	/* may be NULL */
	struct table tables[3]; /* the last one that has a command counts */
	size_t table_count;
	LIST_HEAD(, connection) connections;
	unsigned int connection_count;
};

static json_object *qmp_version(void)
{
	json_object *version = json_object_new_object();
	json_object *qemu = json_add_object(version, "qemu");

	/* libvirt refuses a release that is too old, and finds out all else by asking. */
	json_add_count(qemu, "major", 10);
	json_add_count(qemu, "minor", 0);
	json_add_count(qemu, "micro", 0);
	json_add_text(version, "package", "thaw " THAW_VERSION);
	return version;
}

/* A socket with room, or a broken one, is ready at once, so this also asks for another turn. */
static void send_message(struct connection *connection, json_object *message)
{
	struct error err;

	if (!connection->broken && qmp_stream_send(&connection->stream, message, &err)) {
		connection->broken = true;
		shutdown(connection->stream.fd, SHUT_RDWR);
	}
	connection->watch.events = POLLOUT;
}

static void answer(struct qmp_request *request, const char *key, json_object *value)
{
	json_object *reply = json_object_new_object(), *id;

	json_object_object_add(reply, key, value);
	if (json_object_object_get_ex(request->message, "id", &id))
		json_object_object_add(reply, "id", json_object_get(id));
	send_message(container_of(request, struct connection, request), reply);
	json_object_put(reply);
	json_object_put(request->message);
	*request = (struct qmp_request){ 0 };
}

void qmp_return(struct qmp_request *request, json_object *value)
{
	answer(request, "return", value ?: json_object_new_object());
}

static void answer_error(struct qmp_request *request, const char *class, const char *description)
{
	json_object *error = json_object_new_object();

	json_add_text(error, "class", class);
	json_add_text(error, "desc", description);
	answer(request, "error", error);
}

void qmp_fail(struct qmp_request *request, const char *format, ...)
{
	char description[2048];
	va_list args;

	va_start(args, format);
	vsnprintf(description, sizeof(description), format, args);
	va_end(args);
	answer_error(request, "GenericError", description);
}

void qmp_conclude(struct qmp_request *request, int result, const struct error *err)
{
	if (result)
		qmp_fail(request, "%s", err->message);
	else
		qmp_return(request, NULL);
}

int qmp_take_fd(struct qmp_request *request)
{
	struct qmp_stream *stream = &container_of(request, struct connection, request)->stream;
	int fd = stream->received_fd;

	stream->received_fd = -1;
	return fd;
}

void qmp_event(struct qmp_server *server, const char *name, json_object *data)
{
	json_object *event = json_object_new_object();
	json_object *timestamp = json_add_object(event, "timestamp");
	struct connection *connection;
	struct timeval now;

	gettimeofday(&now, NULL);
	json_add_count(timestamp, "seconds", now.tv_sec);
	json_add_count(timestamp, "microseconds", now.tv_usec);
	json_add_text(event, "event", name);
	if (data)
		json_object_object_add(event, "data", data);
	LIST_FOREACH(connection, &server->connections, link) {
		if (connection->negotiated)
			send_message(connection, event);
	}
	json_object_put(event);
}

static void negotiate(void *context, struct qmp_request *request, json_object *arguments)
{
	json_object *enable = json_object_object_get(arguments, "enable");

	if (enable &&
	    (!json_object_is_type(enable, json_type_array) || json_object_array_length(enable))) {
		qmp_fail(request, "there are no capabilities to enable");
		return;
	}
	container_of(request, struct connection, request)->negotiated = true;
	qmp_return(request, NULL);
}

static const struct qmp_command *search(const struct qmp_server *server, const char *name,
					void **context)
{
	for (size_t i = server->table_count; i--;) {
		*context = server->tables[i].context;
		for (const struct qmp_command *command = server->tables[i].commands; command->name;
		     command++) {
			if (!strcmp(command->name, name))
				return command;
		}
	}
	return NULL;
}

static void query_commands(void *context, struct qmp_request *request, json_object *arguments)
{
	const struct qmp_server *server = context;
	json_object *list = json_object_new_array();

	for (size_t i = 0; i < server->table_count; i++) {
		for (const struct qmp_command *command = server->tables[i].commands; command->name;
		     command++) {
			if (search(server, command->name, &context) == command)
				json_add_text(json_append_object(list), "name", command->name);
		}
	}
	qmp_return(request, list);
}

static void query_version(void *context, struct qmp_request *request, json_object *arguments)
{
	qmp_return(request, qmp_version());
}

static const struct qmp_command built_in[] = {
	{ "query-commands", .run = query_commands },
	{ "query-version", .run = query_version },
	{ 0 },
};

static const struct qmp_command *find_command(const struct connection *connection, const char *name,
					      void **context)
{
	static const char *const enable[] = { "enable", NULL };
	static const struct qmp_command first = { NEGOTIATE, negotiate, .argument_names = enable };

	if (connection->negotiated)
		return search(connection->server, name, context);
	return strcmp(name, NEGOTIATE) != 0 ? NULL : &first;
}

static const char *unexpected_argument(const struct qmp_command *command, json_object *arguments)
{
	if (!arguments)
		return NULL;
	json_object_object_foreach(arguments, key, value) {
		const char *const *name = command->argument_names;

		(void)value;
		while (name && *name && strcmp(*name, key) != 0)
			name++;
		if (!name || !*name)
			return key;
	}
	return NULL;
}

static void dispatch(struct connection *connection, json_object *message)
{
	json_object *arguments = json_object_object_get(message, "arguments");
	struct qmp_request *request = &connection->request;
	const char *name = json_get_text(message, "execute"), *unexpected;
	const struct qmp_command *command;
	void *context = NULL;

	*request = (struct qmp_request){ .open = true, .message = message };
	if (!name || (arguments && !json_object_is_type(arguments, json_type_object))) {
		qmp_fail(request,
			 "a command is {\"execute\": NAME}, with an object as any \"arguments\"");
		return;
	}
	command = find_command(connection, name, &context);
	if (!command) {
		char description[256];

		snprintf(description, sizeof(description),
			 "thaw has no such command as '%.64s'; see query-commands", name);
		answer_error(request, "CommandNotFound",
			     !connection->negotiated	 ? "send " NEGOTIATE " first" :
			     connection->server->absence ?:
							   description);
		return;
	}
	unexpected = unexpected_argument(command, arguments);
	if (!command->run)
		qmp_return(request, json_tokener_parse(command->reply));
	else if (unexpected)
		qmp_fail(request, "%s has no argument '%s'", name, unexpected);
	else
		command->run(context, request, arguments);
}

static void close_connection(struct connection *connection)
{
	connection->server->connection_count--;
	connection->server->watch.events = POLLIN;
	LIST_REMOVE(connection, link);
	loop_remove(&connection->watch);
	qmp_stream_close(&connection->stream);
	if (connection->request.open)
		json_object_put(connection->request.message);
	free(connection);
}

static bool is_waiting(const struct connection *connection)
{
	return connection->request.open ||
	       (!connection->broken && connection->stream.output.size_bytes);
}

/* Runs the commands that have come in. They count even if their sender has not stayed. */
static void run_commands(struct connection *connection)
{
	json_object *message;
	struct error err;
	int result;

	while (!is_waiting(connection) &&
	       (result = qmp_stream_next(&connection->stream, &message, &err))) {
		if (result > 0) {
			dispatch(connection, message);
		} else {
			qmp_fail(&connection->request, "%s", err.message);
			connection->input_ended |= err.code == EMSGSIZE;
		}
	}
}

static void on_connection_ready(struct watch *watch)
{
	struct connection *connection = container_of(watch, struct connection, watch);
	struct qmp_stream *stream = &connection->stream;
	struct error err;

	if (!connection->broken && qmp_stream_flush(stream, &err))
		connection->broken = true;
	run_commands(connection);
	if (!is_waiting(connection) && !connection->input_ended) {
		connection->input_ended = qmp_stream_fill(stream, &err) <= 0;
		run_commands(connection);
	}

	if (is_waiting(connection))
		watch->events = !connection->broken && stream->output.size_bytes ? POLLOUT : 0;
	else if (connection->input_ended)
		close_connection(connection);
	else
		watch->events = POLLIN;
}

static void greet(struct connection *connection)
{
	json_object *greeting = json_object_new_object();
	json_object *qmp = json_add_object(greeting, "QMP");

	json_object_object_add(qmp, "version", qmp_version());
	json_add_array(qmp, "capabilities");
	send_message(connection, greeting);
	json_object_put(greeting);
}

static void on_new_client(struct watch *watch)
{
	struct qmp_server *server = container_of(watch, struct qmp_server, watch);
	int fd = accept4(watch->fd, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
	struct connection *connection;
	struct error err;

	watch->events = fd < 0 && is_shortage(errno) ? 0 : POLLIN;
	watch->due_ns = watch->events ? 0 : monotonic_ns() + SHORTAGE_REST_MS * NS_PER_MS;
	if (fd < 0)
		return;
	connection = allocate(sizeof(*connection), &err);
	if (!connection) {
		close(fd);
		return;
	}
	connection->server = server;
	connection->watch = (struct watch){ .fd = fd, .ready = on_connection_ready };
	LIST_INSERT_HEAD(&server->connections, connection, link);
	loop_add(server->loop, &connection->watch);
	/* Any more wait in the listening socket's queue. */
	if (++server->connection_count == MAX_CLIENTS)
		watch->events = 0;
	if (qmp_stream_open(&connection->stream, fd, &err))
		close_connection(connection);
	else
		greet(connection);
}

void qmp_server_extend(struct qmp_server *server, const struct qmp_command *commands, void *context)
{
	assert(server->table_count < ARRAY_SIZE(server->tables));
	server->tables[server->table_count++] = (struct table){ commands, context };
}

void qmp_server_explain_absence(struct qmp_server *server, const char *text)
{
	server->absence = text;
}

struct qmp_server *qmp_server_create(struct loop *loop, int listen_fd,
				     const struct qmp_command *commands, void *context,
				     struct error *err)
{
	struct qmp_server *server = allocate(sizeof(*server), err);

	if (!server) {
		close(listen_fd);
		return NULL;
	}
	server->loop = loop;
	server->watch = (struct watch){ .fd = listen_fd, .events = POLLIN, .ready = on_new_client };
	qmp_server_extend(server, built_in, server);
	qmp_server_extend(server, commands, context);
	loop_add(loop, &server->watch);
	return server;
}

void qmp_server_destroy(struct qmp_server *server)
{
	if (!server)
		return;
	for (struct connection *connection = LIST_FIRST(&server->connections), *next; connection;
	     connection = next) {
		next = LIST_NEXT(connection, link);
		close_connection(connection);
	}
	loop_remove(&server->watch);
	close(server->watch.fd);
	free(server);
}
