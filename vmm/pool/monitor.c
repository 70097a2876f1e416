/* The control socket of a pool. docs/qmp.md describes it. */
#include "vmm/pool/internal.h"

static void query_status(void *context, struct qmp_request *request, json_object *arguments)
{
	const struct pool *pool = context;
	json_object *status = json_object_new_object();

	json_add_text(status, "status", pool->stopping ? "stopping" : "running");
	json_add_flag(status, "running", !pool->stopping);
	qmp_return(request, status);
}

struct shown_phase pool_show_phase(const struct pool *pool, size_t index)
{
	const unsigned int *in = pool->in_phase;
	const struct shown_phase phases[SHOWN_PHASES] = {
		{ "starting", in[GUEST_STARTING] + in[GUEST_ON_TRIAL] + in[GUEST_APPROVED] },
		{ "ready", in[GUEST_READY] },
		{ "busy", in[GUEST_BUSY] },
		{ "rewinding", in[GUEST_FINISHING] + in[GUEST_REWINDING] },
		{ "leaving", in[GUEST_LEAVING] },
	};

	return phases[index];
}

static void add_guests(json_object *guests, const struct pool *pool)
{
	for (size_t i = 0; i < SHOWN_PHASES; i++)
		json_add_count(guests, pool_show_phase(pool, i).name,
			       pool_show_phase(pool, i).count);
	json_add_count(guests, "started", pool->stats.started);
	json_add_count(guests, "lost", pool->stats.lost);
}

static void add_requests(json_object *requests, const struct pool *pool)
{
	json_add_count(requests, "queued", pool->queued);
	for (size_t i = 0; i < VERDICTS; i++)
		json_add_count(requests, verdict_names[i], pool->stats.requests[i]);
}

static void query_stats(void *context, struct qmp_request *request, json_object *arguments)
{
	const struct pool *pool = context;
	json_object *stats = json_object_new_object();

	add_guests(json_add_object(stats, "guests"), pool);
	add_requests(json_add_object(stats, "requests"), pool);
	stats_add_latency(stats, "wait_ms", &pool->stats.waits.latency, NS_PER_MS);
	stats_add_latency(stats, "request_ms", &pool->stats.durations.latency, NS_PER_MS);
	stats_add_latency(stats, "rewind_ms", &pool->stats.rewinds.latency, NS_PER_MS);
	stats_add_latency(stats, "second_level_faults", &pool->stats.faults, 1);
	stats_add_paging(json_add_object(stats, "last_request"), &pool->stats.last_request);
	json_add_count(stats, "failures_in_a_row", pool->failures);
	json_add_count(stats, "learned_pages", page_set_count(&pool->origin->lessons.touched));
	json_add_text(stats, "snapshot", pool->origin->facts.name);
	json_add_count(stats, "reloads", pool->stats.reloads);
	json_add_count(stats, "lost_log_lines",
		       pool->console_log.lost_lines + pool->own_access_log.lost_lines);
	ports_describe(&pool->ports, stats);
	qmp_return(request, stats);
}

static void attach(void *context, struct qmp_request *request, json_object *arguments)
{
	int fd = qmp_take_fd(request);
	struct pool *pool = context;
	json_object *reply;
	struct error err;

	if (fd < 0) {
		qmp_fail(request, "thaw-vsock-attach needs a stream socket, sent with SCM_RIGHTS");
		return;
	}
	if (pool_enqueue(pool, fd, 0, &err)) {
		qmp_fail(request, "%s", err.message);
		return;
	}
	reply = json_object_new_object();
	json_add_count(reply, "request", pool->request_count);
	qmp_return(request, reply);
}

static void query_request(void *context, struct qmp_request *request, json_object *arguments)
{
	json_object *reply = json_object_new_object();

	json_add_text(reply, "failure",
		      pool_find_cause(context, json_get_count(arguments, "request")));
	qmp_return(request, reply);
}

static void reload(void *context, struct qmp_request *request, json_object *arguments)
{
	const char *path = json_get_text(arguments, "path");
	struct error err;
	struct pin pin;

	if (!path && json_member(arguments, "path"))
		qmp_fail(request, "'path' must be the text of a snapshot's path or URL");
	else if (json_get_pin(arguments, &pin, &err))
		qmp_fail(request, "%s", err.message);
	else
		pool_begin_reload(context, path, pin, request);
}

static void quit(void *context, struct qmp_request *request, json_object *arguments)
{
	struct pool *pool = context;

	pool->told_to_stop = true;
	qmp_return(request, NULL);
}

static const struct qmp_command commands[] = {
	{ "query-status", .run = query_status },
	{ "quit", .run = quit },
	{ "thaw-query-request", query_request, QMP_ARGUMENTS("request") },
	{ "thaw-query-stats", .run = query_stats },
	{ "thaw-reload", reload, QMP_ARGUMENTS("path", "digest") },
	{ "thaw-vsock-attach", .run = attach },
	{ 0 },
};

int pool_open_monitor(struct pool *pool, struct error *err)
{
	const char *path = pool->options->control;

	if (!path)
		return 0;
	if (listener_open(&pool->listener, path, SOCKET_PRIVATE, err))
		return -1;
	pool->server = qmp_server_create(&pool->loop, pool->listener.fd, commands, pool, err);
	if (!pool->server)
		return -1;
	qmp_server_explain_absence(
		pool->server,
		"this is a pool, which takes only 'thaw exec', 'thaw status', 'thaw reload' and 'thaw stop'; to pause, save, fork, rewind or move a guest, start one with 'thaw restore --control'");
	return 0;
}
