/* The machine is created before the source stops the guest, which leaves only its state to load. */
#include "vmm/core/migration/arrival.h"

#include "vmm/host/report.h"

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
	struct ram *ram = &arrival->vm->ram;
	struct error failure;

	if (err || pager_wait_until_loaded(ram->memory.client, &failure)) {
		listener_unlink(&arrival->listener);
		vm_abandon(arrival->vm, err ?: &failure);
	}
	operation_leave(&arrival->vm->slot);
}

static void cancel(struct operation *operation)
{
	receiver_lose_patience(container_of(operation, struct arrival, operation)->receiver);
}

static const struct operation_type arrival_type = {
	.refusal = "the guest's memory is still arriving; try again when 'thaw migrate' is done",
	.cancel = cancel,
};

static int create_machine(struct arrival *arrival, struct saved_machine *offer, struct error *err)
{
	struct strategy strategy = { .discards = true,
				     .client = { .prefetch = PREFETCH_NONE,
						 .fault_pages = FAULT_PAGES } };
	struct page_source *pages = receiver_pages(arrival->receiver);
	struct vm *vm = arrival->vm;

	vm->timeline = (struct timeline){ .start_ns = monotonic_ns() };
	vm_set_pager_hooks(vm, &strategy.client.hooks);
	if (saved_machine_parse(offer, pages, err))
		return -1;
	if (ram_load(&vm->ram, pages, &strategy, err))
		return -1;
	if (vm_create_machine(vm, &offer->model, &offer->cpuid, err))
		return -1;
	timeline_end_phase(&vm->timeline, "create_vm");
	return operation_start(&vm->slot, &arrival->operation, &arrival_type, vm->machine, err);
}

static int load_state(struct arrival *arrival, struct saved_machine *saved, struct error *err)
{
	struct vm *vm = arrival->vm;
	int fd = receiver_take_state(arrival->receiver, vm->ram.memory.client, err);
	struct byte_source *bytes =
		fd < 0 ? NULL : bytes_from_fd(fd, 0, "the machine's state", err);
	struct snapshot *state = bytes ? snapshot_open_alone(bytes, err) : NULL;
	int result = -1;

	timeline_end_phase(&vm->timeline, "receive");
	buffer_free(&saved->bytes);
	if (state && !snapshot_read_machine(state, &saved->bytes, err) &&
	    !saved_machine_parse(saved, receiver_pages(arrival->receiver), err) &&
	    !vm_open_devices(vm, state, saved, err))
		result = machine_load(vm->machine, saved, err);
	timeline_end_phase(&vm->timeline, "load_state");
	snapshot_close(state);
	return result;
}

int arrival_receive(struct arrival *arrival, struct vm *vm, struct error *err)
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

	arrival->vm = vm;
	arrival->listener.fd = -1;
	if (endpoint_listen(&arrival->endpoint, &arrival->listener, err) || vm_confine(vm, err) ||
	    !(saved = allocate(sizeof(*saved), err)))
		return -1;
	config.listen_fd = arrival->listener.fd;
	report("waiting for a guest on %s", arrival->endpoint.address);
	arrival->receiver = receiver_open(&config, &saved->bytes, err);
	if (arrival->receiver && !create_machine(arrival, saved, err) &&
	    !load_state(arrival, saved, err))
		result = receiver_take_over(arrival->receiver, &paused, err);
	if (!result)
		machine_woke(vm->machine, WAKING_HOOKS);
	if (!result && paused)
		vm_pause(vm);
	saved_machine_free(saved);
	return result;
}

void arrival_close(struct arrival *arrival, const struct error *failure)
{
	if (!arrival->vm)
		return;
	receiver_close(arrival->receiver, failure);
	listener_unlink(&arrival->listener);
	close_if_open(arrival->listener.fd);
}
