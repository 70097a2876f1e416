#include "vmm/save.h"

#include <string.h>
#include <unistd.h>

#include "vmm/virtio/bus.h"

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

static int link_to_baseline(const struct machine *machine, const struct save_request *request,
			    struct buffer *link, struct buffer *ancestors, struct error *err)
{
	const char *path = request->parent ?: machine->baseline.path;
	struct snapshot *parent;
	int result;

	if (changes_check(machine, "a diff", err))
		return -1;
	if (!machine->baseline.path)
		return fail(
			err, ENOENT,
			"the guest has no snapshot yet to be a diff of; take a whole one first");
	parent = snapshot_open(path, err);
	if (!parent && err->code == ENOENT && !request->parent && *path == '/' &&
	    access(path, F_OK))
		return fail(
			err, ENOENT,
			"the guest's last snapshot, %s, is missing; say where it is with --parent, or take a whole one",
			path);
	if (!parent)
		return -1;
	if (memcmp(snapshot_ram_id(parent), machine->baseline.ram_id, SNAPSHOT_ID_BYTES) != 0)
		result = fail(
			err, EINVAL,
			"%s is not the guest's last snapshot; name that with --parent, or take a whole one",
			parent->bytes->name);
	else
		result = snapshot_list_files(parent, ancestors, err) ?:
				 snapshot_make_link(parent, request->path, link, err);
	snapshot_close(parent);
	return result;
}

/* All that can be done before the guest is stopped. */
static int prepare(struct machine *machine, const struct save_request *request,
		   struct snapshot_spec *spec, struct buffer *ancestors, struct error *err)
{
	if (machine_check_settled(machine, err) ||
	    (request->live && changes_check(machine, "a live snapshot", err)))
		return -1;
	if (request->live && machine->ram->memory.kind == MEMORY_HUGE)
		return fail(
			err, ENOTSUP,
			"a live snapshot protects 4 KiB pages; leave out --live, or start the guest without --huge-pages");
	if (request->diff && link_to_baseline(machine, request, &spec->parent_link, ancestors, err))
		return -1;
	/* A whole snapshot may replace the guest's last one, but not a file that is a parent of it.
	 */
	if (spared_check(request->diff ? ancestors : &machine->baseline.ancestors, request->path,
			 err) ||
	    spared_check(&machine->spared, request->path, err))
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

int machine_save(struct machine *machine, struct output *output, const struct save_request *request,
		 const struct progress *progress, struct save_result *result, struct error *err)
{
	struct ram *ram = machine->ram;
	/* A page that is damaged in the file we were restored from is as bad as a poisoned one. */
	struct snapshot_spec spec = { .hot = ram->learner ? (struct hot_set){ 0 } : ram->hot,
				      .salvage = true,
				      .progress = *progress };
	struct buffer ancestors = { 0 };
	struct page_set changed;
	int status = page_set_init(&changed, ram->memory.size_bytes / PAGE_BYTES, err);

	if (status)
		return -1;
	if (prepare(machine, request, &spec, &ancestors, err) ||
	    hold_and_write(machine, output, request, &spec, &changed, result, err) ||
	    output_commit(output, err)) {
		changes_put_back(machine, &changed);
		status = -1;
	} else if (request->path) {
		baseline_set(&machine->baseline, request->path, result->totals.id);
		buffer_free(&machine->baseline.ancestors);
		machine->baseline.ancestors = ancestors;
		ancestors = (struct buffer){ 0 };
	}
	buffer_free(&ancestors);
	page_set_free(&changed);
	buffer_free(&spec.machine);
	buffer_free(&spec.parent_link);
	if (ram->learner)
		hot_set_free(&spec.hot);
	return status;
}
