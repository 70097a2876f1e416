#include "vmm/core/fork.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "restore/share/anonymous.h"
#include "restore/share/freeze.h"
#include "snapshot-format/storage/url.h"
#include "vmm/core/save.h"
#include "vmm/devices/virtio/bus.h"

#define STATE_NAME "the state of a fork"

void fork_image_close(const struct fork_image *image)
{
	close_if_open(image->state_fd);
	for (size_t i = 0; i < image->file_count; i++)
		close_if_open(image->files[i].fd);
	for (size_t i = 0; i < image->layer_count; i++)
		close_if_open(image->layer_fds[i]);
}

static int lend(int fd, int *copy, struct error *err)
{
	*copy = fcntl(fd, F_DUPFD_CLOEXEC, 0);
	return *copy < 0 ? fail_errno(err, "cannot pass the guest's files on") : 0;
}

static bool can_lend(const struct snapshot *layer)
{
	while (layer &&
	       (bytes_descriptor(layer->bytes) >= 0 || url_is_remote(layer->bytes->name)) &&
	       !layer->wrapped)
		layer = layer->parent;
	return !layer;
}

static int lend_base(struct fork *fork, struct error *err)
{
	struct fork_image *image = &fork->image;

	if (fork->vm->base && fork->vm->base->pages.pin)
		image->pin = (struct pin){ true, fork->vm->base->digest };
	for (const struct snapshot *layer = fork->vm->base; layer; layer = layer->parent) {
		struct fork_file *file = &image->files[image->file_count++];

		/* The child has another current folder. */
		*file = (struct fork_file){ -1, layer->bytes->location };
		if (layer == fork->vm->base && fork->vm->files.origin.location)
			file->location = fork->vm->files.origin.location;
		if (bytes_descriptor(layer->bytes) >= 0 &&
		    lend(bytes_descriptor(layer->bytes), &file->fd, err))
			return -1;
	}
	return 0;
}

/* Puts in the image what the children can share with us, and in `wanted` the pages of the rest. */
static int lend_source(struct fork *fork, struct page_set *wanted, struct error *err)
{
	struct page_source *layers[MAX_FORK_LAYERS], *source = fork->vm->source;
	struct snapshot *base = fork->vm->base;
	struct fork_image *image = &fork->image;
	size_t count = 0;

	if (!source || !can_lend(base) ||
	    (base && snapshot_as_parent(base).chain_length == MAX_CHAIN_LENGTH)) {
		page_set_add_range(wanted, 0, fork->vm->ram.memory.size_bytes / PAGE_BYTES);
		return 0;
	}
	if (lend_base(fork, err))
		return -1;
	for (; source && cache_frozen_file(source); source = source->parent)
		layers[count++] = source;
	if (count < MAX_FORK_LAYERS && image->file_count + count < MAX_CHAIN_LENGTH) {
		while (count) {
			if (lend(cache_frozen_file(layers[--count])->fd,
				 &image->layer_fds[image->layer_count++], err))
				return -1;
		}
	}
	while (count--) {
		if (layers[count]->ops->find_own(layers[count], wanted, err))
			return -1;
	}
	return 0;
}

/* What goes into the fork's own layer. See freeze.h. */
struct contents {
	struct page_set changed, doubtful;
	struct page_set windows; /* the whole of each that has a page in those */
};

static struct page_source *capture_own(struct ram *ram, bool live, struct contents *contents,
				       struct error *err)
{
	struct page_set *changed = &contents->changed, *doubtful = &contents->doubtful;
	struct page_set *windows = &contents->windows;

	if (tracker_find_since_restore(&ram->tracker, changed, doubtful, err))
		return NULL;
	for (uint64_t window = 0; window < windows->window_count; window++) {
		if (page_set_get(changed, window) || page_set_get(doubtful, window))
			page_set_add(windows, window, WHOLE_WINDOW);
	}
	ram->frozen = live;
	return ram_capture(ram, windows, live ? CAPTURE_LENT : CAPTURE_STILL, err);
}

static int take_instant(struct machine *machine, bool live, struct snapshot_spec *spec,
			struct contents *contents, struct error *err)
{
	struct ram *ram = machine->ram;

	if (machine_store(machine, live ? SAVE_LIVE : SAVE_STILL, spec, err))
		return -1;
	if (ram_take_changes(ram, machine->vm_fd, NULL, live, err)) {
		if (live && err->code == EIO)
			machine_end(machine, ENDING_FAILURE, err);
		return -1;
	}
	spec->pages = capture_own(ram, live, contents, err);
	return spec->pages ? 0 : -1;
}

static int read_nothing(struct page_reader *reader, uint64_t window, uint64_t want,
			struct window_pages *pages, struct error *err)
{
	pages->absent = want;
	return 0;
}

/* It is a diff of the base, where there is one, so that it need not hold an embedded disk. */
static int write_state(struct fork *fork, struct snapshot_spec spec, struct error *err)
{
	static const struct page_source_ops ops = { sizeof(struct page_reader),
						    .read = read_nothing };
	struct fork_image *image = &fork->image;
	struct snapshot_totals totals;
	struct page_source nothing = { 0 };
	struct output *output;
	int fd, result;

	page_source_init(&nothing, &ops, STATE_NAME, spec.pages->page_count);
	spec.pages = &nothing;
	if (image->file_count) {
		spec.parent_link = (struct buffer){ .data = fork->vm->base->footer.ram_id,
						    .size_bytes = SNAPSHOT_ID_BYTES };
		save_leave_images_to(&spec, fork->vm->base);
	}
	image->state_fd = scratch_file(spec.annex_count, err);
	if (image->state_fd < 0 || lend(image->state_fd, &fd, err))
		return -1;
	output = output_from_fd(fd, STATE_NAME " in TMPDIR", err);
	result = !output || snapshot_write(output, &spec, &totals, err) ?
			 -1 :
			 output_commit(output, err);
	output_close(output);
	return result;
}

static int copy_out(struct fork *fork, const struct snapshot_spec *spec,
		    const struct contents *contents, struct error *err)
{
	struct share *share = fork->vm->ram.memory.share;
	struct freeze_spec freeze = { spec->pages, &contents->changed, &contents->doubtful,
				      share ? &share->pages : NULL, &spec->progress };
	int fd = cache_freeze(&freeze, err);
	struct stat status;

	if (fd < 0)
		return -1;
	fork->image.layer_fds[fork->image.layer_count++] = fd;
	fork->copied_bytes = fstat(fd, &status) ? 0 : status.st_blocks * S_BLKSIZE;
	return write_state(fork, *spec, err);
}

/* Huge pages cannot be protected one by one, so such a guest stands still for all of it. */
static int hold_and_copy(struct fork *fork, struct snapshot_spec *spec, struct contents *contents,
			 struct error *err)
{
	struct machine *machine = fork->operation.machine;
	bool live = machine->ram->memory.kind != MEMORY_HUGE;
	uint64_t start_ns = monotonic_ns();
	int result;

	machine_hold(machine, HOLD_OPERATION);
	machine_wait_parked(machine);
	result = take_instant(machine, live, spec, contents, err);
	if (!result && !live)
		result = copy_out(fork, spec, contents, err);
	fork->pause_ns = monotonic_ns() - start_ns;
	machine_release(machine, HOLD_OPERATION);
	if (!result && live)
		result = copy_out(fork, spec, contents, err);

	page_source_put(spec->pages);
	machine->ram->frozen = false;
	virtio_bus_after_save(machine);
	return result;
}

static bool on_progress(void *context, uint64_t done, uint64_t total)
{
	return !((struct operation *)context)->machine->ending;
}

static int run(struct operation *operation, struct error *err)
{
	struct fork *fork = container_of(operation, struct fork, operation);
	struct machine *machine = operation->machine;
	struct snapshot_spec spec = { .hot = machine->ram->hot,
				      .salvage = true,
				      .is_transient = true,
				      .compression = COMPRESSION_NONE,
				      .progress = { on_progress, operation } };
	uint64_t page_count = machine->ram->memory.size_bytes / PAGE_BYTES;
	struct contents contents = { 0 };
	int result = -1;

	if (!page_set_init(&contents.changed, page_count, err) &&
	    !page_set_init(&contents.doubtful, page_count, err) &&
	    !page_set_init(&contents.windows, page_count, err))
		result = lend_source(fork, &contents.changed, err);
	if (!result)
		result = virtio_bus_before_save(machine, &spec.progress, err);
	if (!result)
		result = hold_and_copy(fork, &spec, &contents, err);
	if (result)
		fork_image_close(&fork->image);
	page_set_free(&contents.windows);
	page_set_free(&contents.changed);
	page_set_free(&contents.doubtful);
	buffer_free(&spec.machine);
	return result;
}

/* It sees for itself that the machine has ended. */
static void cancel(struct operation *operation)
{
}

static const struct operation_type fork_type = {
	.name = "fork",
	.refusal = "the guest is being forked; try again when that is done",
	.run = run,
	.cancel = cancel,
};

int fork_start(struct fork *fork, struct vm *vm, struct error *err)
{
	if (vm_check(vm, VM_FORK, err))
		return -1;
	if (vm_check_disks_unwritten(vm, "its forks could not share", err))
		return -1;
	if (tracker_check(&vm->ram.tracker, "a fork", err))
		return -1;
	*fork = (struct fork){ fork->operation, vm, .image.state_fd = -1 };
	return operation_start(&vm->slot, &fork->operation, &fork_type, vm->machine, err);
}

/* The child's side. */

static struct snapshot *open_base(const struct fork_image *image, struct error *err)
{
	struct byte_source *files[MAX_CHAIN_LENGTH + 1] = { 0 };
	struct snapshot *base = NULL;
	size_t count = 0;

	for (; count < image->file_count; count++) {
		const struct fork_file *file = &image->files[count];

		files[count] = file->fd < 0 ? bytes_open(file->location, err) :
					      bytes_from_fd(file->fd, 0, file->location, err);
		if (!files[count])
			break;
	}
	if (count == image->file_count)
		base = snapshot_open_bytes(
			bytes_share(*files),
			&(struct chain_options){ .ancestors = files + 1, .pin = image->pin }, err);
	while (count)
		bytes_close(files[--count]);
	return base;
}

static struct snapshot *open_state(struct vm *vm, const struct fork_image *image, struct error *err)
{
	struct byte_source *bytes = bytes_from_fd(image->state_fd, 0, STATE_NAME, err);
	struct snapshot *base;

	if (!bytes)
		return NULL;
	if (!image->file_count)
		return snapshot_open_alone(bytes, err);
	base = open_base(image, err);
	if (!base) {
		bytes_close(bytes);
		return NULL;
	}
	vm->base = base;
	vm->source = page_source_get(&base->pages);
	return snapshot_open_over(bytes, base, err);
}

/* Its diffs are of the base, and so hold the pages of the layers too. */
static int stack_layers(struct vm *vm, const struct fork_image *image, uint64_t page_count,
			struct error *err)
{
	struct baseline *origin = &vm->files.origin;

	if (vm->base && baseline_from_snapshot(origin, vm->base, err))
		return -1;
	if (page_set_init(&origin->apart, page_count, err))
		return -1;
	for (size_t i = 0; i < image->layer_count; i++) {
		struct cache_file *file = cache_file_adopt(image->layer_fds[i], err);
		struct page_source *layer =
			file ? cache_open_frozen(file, page_count, vm->source, err) : NULL;

		if (!layer)
			return -1;
		page_source_put(vm->source);
		vm->source = layer;
		if (layer->ops->find_own(layer, &origin->apart, err))
			return -1;
	}
	return 0;
}

int vm_restore_fork(struct vm *vm, const struct fork_image *image, struct error *err)
{
	struct snapshot *state = open_state(vm, image, err);
	int result = state ? stack_layers(vm, image, state->pages.page_count, err) : -1;

	if (!result)
		result =
			vm_restore_from(vm, state, (struct strategy){ .kind = MEMORY_SHARED }, err);
	snapshot_close(state);
	return result;
}
