#include "vmm/core/save.h"

#include <stdio.h>

#include "vmm/devices/virtio/block.h"
#include "vmm/devices/virtio/bus.h"

static int link_to_baseline(const struct save *save, struct diff_link *link, struct error *err)
{
	struct moves moves = { save->request.parent, save->files->moved };
	uint64_t page_count = save->operation.machine->ram->memory.size_bytes / PAGE_BYTES;

	return baseline_link(guest_files_baseline(save->files), &moves, save->request.path,
			     page_count, link, err);
}

/* The guest still has all that a parent which has gone held, in memory or in an open file. */
static int link_if_possible(const struct save *save, struct diff_link *link,
			    struct save_result *result, struct error *err)
{
	result->is_diff = !link_to_baseline(save, link, err);
	if (result->is_diff || err->code != ENOLINK)
		return result->is_diff ? 0 : -1;
	snprintf(result->note, sizeof(result->note),
		 "it stands alone and is no diff, because its parent %.512s", err->message);
	diff_link_free(link);
	return 0;
}

void save_leave_images_to(struct snapshot_spec *spec, struct snapshot *parent)
{
	for (struct annex_spec *annex = spec->annexes; annex < spec->annexes + spec->annex_count;
	     annex++) {
		if (annex->ram_id &&
		    (parent ? snapshot_holds_annex(parent, annex->ram_id) : annex->was_restored))
			annex->pages = NULL;
	}
}

static void note_orphans(struct machine *machine, struct save_result *result)
{
	const char *path = block_find_orphan(machine);
	size_t used = strlen(result->note);

	if (path)
		snprintf(
			result->note + used, sizeof(result->note) - used,
			"%sit holds all of the disk %.256s, whose file has been removed or replaced",
			used ? "; " : "", path);
}

/* All that can be done before the guest is stopped. */
static int prepare(struct save *save, struct snapshot_spec *spec, struct diff_link *link,
		   struct error *err)
{
	const struct save_request *request = &save->request;
	struct machine *machine = save->operation.machine;
	const struct guest_files *files = save->files;
	struct save_result *result = &save->result;
	const struct tracker *tracker = &machine->ram->tracker;

	if (request->live && tracker_check_live(tracker, err))
		return -1;
	if (request->diff && tracker_check(tracker, "a diff", err))
		return -1;
	if (request->diff && link_if_possible(save, link, result, err))
		return -1;
	spec->parent_link = link->section;
	spec->parent_digest = link->digest;
	/* A whole snapshot may replace the guest's last one, but none of that one's parents. */
	if (in_use_check(result->is_diff ? &link->next.ancestors :
					   &guest_files_baseline(files)->ancestors,
			 request->path, err) ||
	    in_use_check(&files->in_use, request->path, err))
		return -1;
	if (machine->ram->learner && learner_make_hot_set(machine->ram->learner, &spec->hot, err))
		return -1;
	return virtio_bus_before_save(machine, &spec->progress, err);
}

/* The state goes first, since KVM may write to memory as it gives that up. */
static int take_instant(struct machine *machine, const struct save_request *request,
			struct snapshot_spec *spec, struct diff_link *link,
			struct page_set *changed, struct error *err)
{
	bool is_diff = link->section.size_bytes;

	if (machine_store(machine, request->live ? SAVE_LIVE : SAVE_STILL, spec, err))
		return -1;
	if (ram_take_changes(machine->ram, machine->vm_fd, changed, request->live, err)) {
		if (request->live && err->code == EIO)
			machine_end(machine, ENDING_FAILURE, err);
		return -1;
	}
	machine->ram->frozen = request->live;
	if (is_diff)
		page_set_join(&link->more, changed);
	spec->pages = ram_capture(machine->ram, is_diff ? &link->more : NULL,
				  request->live ? CAPTURE_LIVE : CAPTURE_STILL, err);
	return spec->pages ? 0 : -1;
}

static int write_out(struct save *save, struct snapshot_spec *spec, const struct diff_link *link,
		     struct error *err)
{
	if (save->result.is_diff)
		save_leave_images_to(spec, link->parent);
	return snapshot_write(save->output, spec, &save->result.totals, err);
}

static int hold_and_write(struct save *save, struct snapshot_spec *spec, struct diff_link *link,
			  struct page_set *changed, struct error *err)
{
	const struct save_request *request = &save->request;
	struct machine *machine = save->operation.machine;
	struct save_result *result = &save->result;
	uint64_t start_ns = monotonic_ns();
	int status;

	machine_hold(machine, HOLD_OPERATION);
	machine_wait_parked(machine);
	status = take_instant(machine, request, spec, link, changed, err);
	note_orphans(machine, result);
	if (!status && !request->live)
		status = write_out(save, spec, link, err);
	result->pause_ns = monotonic_ns() - start_ns;
	machine_release(machine, HOLD_OPERATION);
	if (!status && request->live)
		status = write_out(save, spec, link, err);

	page_source_put(spec->pages);
	machine->ram->frozen = false;
	virtio_bus_after_save(machine);
	return status;
}

/* A save may take long enough for someone to tidy its parent away. */
static int check_still_linked(const struct save *save, struct error *err)
{
	struct diff_link link = { 0 };
	struct error cause;
	int result = link_to_baseline(save, &link, &cause);

	diff_link_free(&link);
	return result ? fail(err, cause.code, "%s, since the save began; save again",
			     cause.message) :
			0;
}

static bool on_progress(void *context, uint64_t done, uint64_t total)
{
	struct save *save = context;

	return operation_progress(&save->operation, done, total) && !save->cancelled;
}

static int run(struct operation *operation, struct error *err)
{
	struct save *save = container_of(operation, struct save, operation);
	const struct save_request *request = &save->request;
	struct save_result *result = &save->result;
	struct machine *machine = operation->machine;
	struct guest_files *files = save->files;
	struct ram *ram = machine->ram;
	/* A page that is damaged in the file we were restored from is as bad as a poisoned one. */
	struct snapshot_spec spec = { .hot = ram->learner ? (struct hot_set){ 0 } : ram->hot,
				      .salvage = true,
				      .is_transient = request->is_transient,
				      .compression = request->compression,
				      .progress = { on_progress, save } };
	struct diff_link link = { 0 };
	struct page_set changed;
	int status = page_set_init(&changed, ram->memory.size_bytes / PAGE_BYTES, err);

	if (status)
		return -1;
	if (prepare(save, &spec, &link, err) || hold_and_write(save, &spec, &link, &changed, err) ||
	    (result->is_diff && check_still_linked(save, err)) ||
	    output_commit(save->output, err)) {
		tracker_put_back(&ram->tracker, &changed);
		status = -1;
	} else if (request->path) {
		baseline_advance(&files->latest, &link, request->path, &result->totals,
				 guest_files_baseline(files)->pin.is_set);
	}
	diff_link_free(&link);
	page_set_free(&changed);
	buffer_free(&spec.machine);
	if (ram->learner)
		hot_set_free(&spec.hot);
	return status;
}

void save_cancel(struct save *save)
{
	save->cancelled = true;
	if (save->output)
		output_cancel(save->output);
}

static void cancel(struct operation *operation)
{
	save_cancel(container_of(operation, struct save, operation));
}

static void finish(struct operation *operation)
{
	struct save *save = container_of(operation, struct save, operation);

	output_close(save->output);
	save->output = NULL;
}

static const struct operation_type save_type = {
	.name = "save",
	.refusal = "another snapshot is being written; try again when it is done",
	.run = run,
	.cancel = cancel,
	.finish = finish,
};

int save_start(struct save *save, struct vm *vm, struct output *output,
	       const struct save_request *request, struct error *err)
{
	if (vm_check(vm, VM_SAVE, err)) {
		output_close(output);
		return -1;
	}
	*save = (struct save){ save->operation, &vm->files, output, .request = *request };
	return operation_start(&vm->slot, &save->operation, &save_type, vm->machine, err);
}
