/* The machine is created before the source stops the guest, which leaves only its state to load. */
#include "vmm/session/migration/arrival.h"

/* More makes each fault longer, and fewer makes more of them. This gave the least downtime. */
#define FAULT_PAGES 16

static void on_refused(void *context, const struct error *err)
{
	report("turned a connection away: %s", err->message);
}

static void on_link_changed(void *context, const struct error *err)
{
	struct arrival *arrival = context;

	if (err)
		report("%s; waiting up to %u seconds for the source to come back", err->message,
		       arrival->outage_limit_s);
	else
		report("the connection is back");
}

static void on_finished(void *context, const struct error *err)
{
	struct arrival *arrival = context;
	struct ram *ram = &arrival->session.ram;
	struct error failure;

	if (err || pager_wait_until_loaded(ram->memory.client, &failure)) {
		listener_unlink(&arrival->listener);
		session_abandon(&arrival->session, err ?: &failure);
	}
	ram->arriving = false;
	machine_notify(arrival->session.machine);
}

static void on_end(struct session *session)
{
	receiver_lose_patience(container_of(session, struct arrival, session)->receiver);
}

static int create_machine(struct arrival *arrival, struct saved_machine *offer, struct error *err)
{
	struct strategy strategy = { .discards = true,
				     .client = { .prefetch = PREFETCH_NONE,
						 .fault_pages = FAULT_PAGES } };
	struct page_source *pages = receiver_pages(arrival->receiver);
	struct session *session = &arrival->session;

	session->timeline = (struct timeline){ .start_ns = monotonic_ns() };
	session_set_pager_hooks(session, &strategy.client.hooks);
	session->ram.arriving = true;
	if (saved_machine_parse(offer, pages, err) ||
	    ram_load(&session->ram, pages, &strategy, err))
		return -1;
	session->machine =
		machine_create(&session->ram, &session->console, &offer->model, &offer->cpuid, err);
	timeline_end_phase(&session->timeline, "create_vm");
	return session->machine ? 0 : -1;
}

static int load_state(struct arrival *arrival, struct saved_machine *saved, struct error *err)
{
	struct session *session = &arrival->session;
	int fd = receiver_take_state(arrival->receiver, session->ram.memory.client, err);
	struct byte_source *bytes =
		fd < 0 ? NULL : bytes_from_fd(fd, 0, "the machine's state", err);
	struct snapshot *state = bytes ? snapshot_open_alone(bytes, err) : NULL;
	int result = -1;

	timeline_end_phase(&session->timeline, "receive");
	buffer_free(&saved->bytes);
	if (state && !snapshot_read_machine(state, &saved->bytes, err) &&
	    !saved_machine_parse(saved, receiver_pages(arrival->receiver), err) &&
	    !session_open_devices(session, state, saved, err))
		result = machine_load(session->machine, saved, err);
	timeline_end_phase(&session->timeline, "load_state");
	snapshot_close(state);
	return result;
}

static int receive(struct arrival *arrival, struct error *err)
{
	struct saved_machine *saved;
	struct receiver_config config = { .key = endpoint_key(&arrival->endpoint),
					  .outage_limit_s = arrival->outage_limit_s,
					  .refused = on_refused,
					  .link_changed = on_link_changed,
					  .finished = on_finished,
					  .context = arrival };
	int result = -1;
	bool paused;

	if (endpoint_listen(&arrival->endpoint, &arrival->listener, err) ||
	    session_confine(&arrival->session, err) || !(saved = allocate(sizeof(*saved), err)))
		return -1;
	config.listen_fd = arrival->listener.fd;
	report("waiting for a guest on %s", arrival->endpoint.address);
	arrival->receiver = receiver_open(&config, &saved->bytes, err);
	if (arrival->receiver && !create_machine(arrival, saved, err) &&
	    !load_state(arrival, saved, err))
		result = receiver_take_over(arrival->receiver, &paused, err);
	if (!result)
		machine_woke(arrival->session.machine, WAKING_HOOKS);
	if (!result && paused)
		machine_hold(arrival->session.machine, HOLD_USER);
	saved_machine_free(saved);
	return result;
}

int arrival_run(struct arrival *arrival, const struct session_options *options)
{
	struct session *session = &arrival->session;
	struct error err;
	bool failed;
	int status;

	arrival->listener.fd = -1;
	failed = session_open(session, options, &err) || receive(arrival, &err);
	session->on_end = on_end;
	session->options.irreplaceable = session->options.is_no_clone = true;
	status = failed ? report_error(&err) : session_run(session);
	receiver_close(arrival->receiver, failed ? &err : NULL);
	listener_unlink(&arrival->listener);
	close_if_open(arrival->listener.fd);
	session_close(session);
	return status;
}
