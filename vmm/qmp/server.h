/* Serves QEMU's Machine Protocol on the main loop, for a table of commands. */
#pragma once

#include "vmm/host/json.h"
#include "vmm/host/loop.h"

struct qmp_server;

/* A command that is being carried out. It lasts until it is answered, even if its client goes. */
struct qmp_request;

struct qmp_command {
	const char *name;
	/* Must answer, at once or later. The client's next command waits until it has. */
	void (*run)(void *context, struct qmp_request *request, json_object *arguments);
	const char *const *argument_names; /* ends with NULL; is NULL if there are none */
	const char *reply; /* with no `run`: JSON to return, whatever the arguments */
};

#define QMP_ARGUMENTS(...)                      \
	.argument_names = (const char *const[]) \
	{                                       \
		__VA_ARGS__, NULL               \
	}

/*
 * Takes over listen_fd. The table ends with an entry that has no name. query-commands and
 * query-version are built in.
 */
struct qmp_server *qmp_server_create(struct loop *loop, int listen_fd,
				     const struct qmp_command *commands, void *context,
				     struct error *err);

/* Adds a table, once at most, whose commands hide any others of the same name. */
void qmp_server_extend(struct qmp_server *server, const struct qmp_command *commands,
		       void *context);

/* Gives the description of the error for any command that it does not have. */
void qmp_server_explain_absence(struct qmp_server *server, const char *text);

/* The server may be NULL. A request that is still open gets no answer. */
void qmp_server_destroy(struct qmp_server *server);

/* These take over the JSON value that they are given, for which NULL stands for {}. */
void qmp_return(struct qmp_request *request, json_object *value);
void qmp_event(struct qmp_server *server, const char *name, json_object *data);

void qmp_fail(struct qmp_request *request, const char *format, ...)
	__attribute__((format(printf, 2, 3)));

/* Returns {} for a result of 0, and otherwise fails with the error. */
void qmp_conclude(struct qmp_request *request, int result, const struct error *err);

/* Takes the descriptor that was sent with a command. Returns -1 if there was none. */
int qmp_take_fd(struct qmp_request *request);
