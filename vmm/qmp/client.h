/* Sends commands to a control socket, and waits for their replies. */
#pragma once

#include "vmm/qmp/stream.h"

struct qmp_client {
	struct qmp_stream stream;
	const char *path;
	int limit_ms;		  /* 0 for none */
	struct progress progress; /* optional: hears of the events that report it */
	void (*on_phase)(struct qmp_client *client, const char *phase); /* likewise */
	bool interrupted; /* for that hook's own use */
};

/* `path` may be a name instead, unless there is such a socket in the current folder. */
int qmp_connect(struct qmp_client *client, const char *path, struct error *err);

/* The same, but no answer may take longer than that. */
int qmp_connect_briefly(struct qmp_client *client, const char *path, int limit_ms,
			struct error *err);
void qmp_disconnect(struct qmp_client *client);

/* Takes over `arguments`, which may be NULL. So may `result`; otherwise the caller frees it. */
int qmp_call(struct qmp_client *client, const char *command, json_object *arguments,
	     json_object **result, struct error *err);

/* Waits for the server to close the connection. */
int qmp_wait_for_end(struct qmp_client *client, struct error *err);
