/* The commands and events of a migration. */
#include "vmm/qmp/control.h"

static void on_progressed(struct operation *operation)
{
	static const char *const names[] = {
		[DEPARTURE_SETUP] = "setup",
		[DEPARTURE_PRECOPY] = "precopy",
		[DEPARTURE_POSTCOPY] = "postcopy",
		[DEPARTURE_INTERRUPTED] = "interrupted",
	};
	struct control *control = container_of(operation, struct control, departure.operation);
	json_object *data = json_object_new_object();

	json_add_text(data, "phase", names[control->departure.phase]);
	json_add_count(data, "done", operation->done);
	json_add_count(data, "total", operation->total);
	qmp_event(control->server, "THAW_MIGRATION_PROGRESS", data);
}

static void on_finished(struct operation *operation, const struct error *err)
{
	struct control *control = container_of(operation, struct control, departure.operation);
	const struct departure *departure = &control->departure;
	const struct sender_counters *counters = &departure->counters;
	json_object *result;

	if (err) {
		qmp_fail(control->waiting, "%s", err->message);
		return;
	}
	result = json_object_new_object();
	json_add_fraction(result, "downtime_ms", departure->downtime_ns, NS_PER_MS);
	json_add_fraction(result, "total_ms", departure->total_ns, NS_PER_MS);
	json_add_count(result, "precopied_pages", counters->precopied_pages);
	json_add_count(result, "stale_pages", counters->stale_pages);
	json_add_count(result, "streamed_pages", counters->streamed_pages);
	json_add_count(result, "urgent_pages", counters->urgent_pages);
	json_add_count(result, "data_pages", counters->data_pages);
	json_add_count(result, "reconnections", counters->reconnections);
	qmp_return(control->waiting, result);
}

static int start(struct control *control, json_object *arguments, struct error *err)
{
	const char *address = json_get_text(arguments, "address"),
		   *key = json_get_text(arguments, "key");
	uint64_t limit_s = json_object_object_get(arguments, "outage-limit") ?
				   json_get_count(arguments, "outage-limit") :
				   DEFAULT_OUTAGE_LIMIT_S;
	struct departure *departure = &control->departure;
	bool plain;

	if (!address || !limit_s || limit_s > MAX_OUTAGE_LIMIT_S ||
	    (!key && json_object_object_get(arguments, "key")))
		return fail(
			err, EINVAL,
			"thaw-migrate needs strings as its \"address\" and any \"key\", and seconds as any \"outage-limit\"");
	/* A pipe could block this thread. */
	if (key && output_is_stream(key))
		return fail(err, EINVAL, "%s is not a regular file; put the key in one", key);
	if (vm_check(control->vm, VM_MIGRATE, err) ||
	    json_get_flag(arguments, "plain", &plain, err) ||
	    json_get_flag(arguments, "precopy", &departure->precopy, err) ||
	    endpoint_parse(&departure->endpoint, address, key, plain, err) ||
	    (key && key_read(&departure->endpoint.key, key, err)))
		return -1;
	departure->outage_limit_s = limit_s;
	departure->operation.progressed = on_progressed;
	departure->operation.finished = on_finished;
	return departure_start(departure, control->vm, err);
}

void control_migrate(void *context, struct qmp_request *request, json_object *arguments)
{
	struct control *control = context;
	struct error err;

	if (start(control, arguments, &err))
		qmp_fail(request, "%s", err.message);
	else
		control->waiting = request;
}

/* Should the switch be just now, the departure sees to it that this comes before or not at all. */
void control_cancel_migration(void *context, struct qmp_request *request, json_object *arguments)
{
	struct control *control = context;

	if (control->vm->slot.current == &control->departure.operation &&
	    !departure_cancel(&control->departure))
		qmp_fail(
			request,
			"the guest runs at the destination already, and needs the rest of its memory");
	else
		qmp_return(request, NULL);
}
