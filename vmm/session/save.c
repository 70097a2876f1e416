#include "vmm/session/save.h"

#include "vmm/devices/virtio/bus.h"

int machine_check_settled(const struct machine *machine, struct error *err)
{
	if (machine->holds & HOLD_MIGRATED)
		return fail(err, EBUSY, "the guest has moved to another host; ask for this there");
	if (machine->ram->arriving)
		return fail(
			err, EBUSY,
			"the guest's memory is still arriving; try again when 'thaw migrate' is done");
	return 0;
}

/* All that can be done before the guest is stopped. */
static int prepare(struct machine *machine, const struct guest_files *files,
		   const struct save_request *request, struct snapshot_spec *spec,
		   struct baseline *next, struct error *err)
{
	if (machine_check_settled(machine, err) ||
	    (request->live && changes_check(machine, "a live snapshot", err)))
		return -1;
	if (request->live && machine->ram->memory.kind == MEMORY_HUGE)
		return fail(
			err, ENOTSUP,
			"a live snapshot protects 4 KiB pages; leave out --live, or start the guest without --huge-pages");
	if (request->diff && (changes_check(machine, "a diff", err) ||
			      baseline_link(&files->baseline, request->parent, request->path,
					    &spec->parent_link, next, err)))
		return -1;
	/* A whole snapshot may replace the guest's last one, but none of that one's parents. */
	if (in_use_check(request->diff ? &next->ancestors : &files->baseline.ancestors,
			 request->path, err) ||
	    in_use_check(&files->in_use, request->path, err))
		return -1;
	if (machine->ram->learner && learner_make_hot_set(machine->ram->learner, &spec->hot, err))
		return -1;
	return virtio_bus_before_save(machine, &spec->progress, err);
}

/* The state goes first, since KVM may write to memory as it gives that up. */
static int take_instant(struct machine *machine, const struct save_request *request,
			struct snapshot_spec *spec, struct page_set *changed, struct error *err)
{
	if (machine_store(machine, request->live ? SAVE_LIVE : SAVE_STILL, spec, err) ||
	    changes_take(machine, changed, request->live, err))
		return -1;
	machine->ram->frozen = request->live;
	spec->pages = ram_capture(machine->ram, request->diff ? changed : NULL, request->live, err);
	return spec->pages ? 0 : -1;
}

static int hold_and_write(struct machine *machine, struct output *output,
			  const struct save_request *request, struct snapshot_spec *spec,
			  struct page_set *changed, struct save_result *result, struct error *err)
{
	uint64_t start_ns = monotonic_ns();
	int status;

	machine_hold(machine, HOLD_SAVE);
	machine_wait_parked(machine);
	status = take_instant(machine, request, spec, changed, err);
	if (!status && !request->live)
		status = snapshot_write(output, spec, &result->totals, err);
	result->pause_ns = monotonic_ns() - start_ns;
	machine_release(machine, HOLD_SAVE);
	if (!status && request->live)
		status = snapshot_write(output, spec, &result->totals, err);

	page_source_put(spec->pages);
	machine->ram->frozen = false;
	virtio_bus_after_save(machine);
	return status;
}

int machine_save(struct machine *machine, struct guest_files *files, struct output *output,
		 const struct save_request *request, const struct progress *progress,
		 struct save_result *result, struct error *err)
{
	struct ram *ram = machine->ram;
	/* A page that is damaged in the file we were restored from is as bad as a poisoned one. */
	struct snapshot_spec spec = { .hot = ram->learner ? (struct hot_set){ 0 } : ram->hot,
				      .salvage = true,
				      .compression = request->compression,
				      .progress = *progress };
	struct baseline next = { 0 };
	struct page_set changed;
	int status = page_set_init(&changed, ram->memory.size_bytes / PAGE_BYTES, err);

	if (status)
		return -1;
	if (prepare(machine, files, request, &spec, &next, err) ||
	    hold_and_write(machine, output, request, &spec, &changed, result, err) ||
	    output_commit(output, err)) {
		changes_put_back(machine, &changed);
		status = -1;
	} else if (request->path) {
		baseline_advance(&files->baseline, &next, request->path, result->totals.id);
	}
	baseline_free(&next);
	page_set_free(&changed);
	buffer_free(&spec.machine);
	buffer_free(&spec.parent_link);
	if (ram->learner)
		hot_set_free(&spec.hot);
	return status;
}
