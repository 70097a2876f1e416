#include "vmm/machine/changes.h"

#include "restore/tracking/pagemap.h"
#include "restore/tracking/write-protect.h"
#include "vmm/machine/machine.h"
#include "vmm/machine/x86/platform.h"

int changes_check(const struct machine *machine, const char *what, struct error *err)
{
	if (!machine->ram->tracking)
		return fail(
			err, ENOTSUP,
			"%s needs writes to be tracked; start the guest with --control, and without --track-writes off",
			what);
	return 0;
}

/* If this fails, writes would go unseen, so there is an end to tracking them. */
static int turn_to_kvm(struct machine *machine, struct error *err)
{
	machine->ram->tracking = TRACKING_KVM;
	machine->ram->tracked = true;
	if (!platform_set_memory(machine, err))
		return 0;
	machine->ram->tracking = TRACKING_OFF;
	return -1;
}

/*
 * A guest that was booted has no snapshot to count from. A clone has, and what it has written since
 * is what it no longer shares, so until now it has run with no write protection and no log.
 */
static int begin(struct machine *machine, bool live, struct error *err)
{
	struct ram *ram = machine->ram;
	bool shared = ram->memory.share;

	if (ram->tracking == TRACKING_UFFD && (shared || !live) &&
	    !write_protect_start_asynchronous(&ram->memory, err)) {
		ram->tracked = true;
		return pagemap_take_written(&ram->memory, &ram->changed, err);
	}
	if (turn_to_kvm(machine, err))
		return -1;
	return shared ? pagemap_find_present(&ram->memory, &ram->changed, err) : 0;
}

static int collect(struct machine *machine, bool live, struct error *err)
{
	struct ram *ram = machine->ram;

	recorder_collect(ram->recorder);
	if (!ram->tracked) {
		if (begin(machine, live, err))
			return -1;
		return ram->memory.share ? ram_drop_unchanged(ram, err) : 0;
	}
	if (ram->tracking == TRACKING_KVM)
		return platform_take_dirty_log(machine, &ram->changed, err);
	return pagemap_take_written(&ram->memory, &ram->changed, err);
}

/* The memory's one userfaultfd is needed to see writes before they happen, so KVM takes over. */
static int make_ready_for_live(struct machine *machine, struct error *err)
{
	if (machine->ram->tracking != TRACKING_KVM && turn_to_kvm(machine, err))
		return -1;
	if (!write_protect_make_synchronous(&machine->ram->memory, err))
		return 0;
	if (err->code == EIO)
		machine_end(machine, ENDING_FAILURE, err);
	return -1;
}

/* Shared memory needs no such record, since its written pages are those that it has of its own. */
static void remember_for_rewind(struct ram *ram)
{
	if (!ram->pager || ram->memory.share)
		return;
	for (uint64_t window = 0; window < ram->changed.window_count; window++)
		page_set_add(&ram->written, window, page_set_get(&ram->changed, window));
}

int changes_take(struct machine *machine, struct page_set *taken, bool live, struct error *err)
{
	struct ram *ram = machine->ram;

	if (!ram->tracking)
		return 0;
	if (collect(machine, live, err)) {
		ram->tracking = TRACKING_OFF;
		return -1;
	}
	remember_for_rewind(ram);
	page_set_move(taken, &ram->changed);
	return live ? make_ready_for_live(machine, err) : 0;
}

void changes_put_back(struct machine *machine, struct page_set *taken)
{
	if (machine->ram->tracked)
		page_set_move(&machine->ram->changed, taken);
}

int changes_undo(struct machine *machine, struct rewind_totals *totals, struct error *err)
{
	struct ram *ram = machine->ram;
	bool logged = ram->tracked && ram->tracking == TRACKING_KVM;

	recorder_collect(ram->recorder);
	if (logged && !ram->memory.share ? platform_take_dirty_log(machine, &ram->written, err) :
					   pagemap_find_written(&ram->memory, &ram->written, err))
		return -1;
	return rewinder_run(ram->rewinder, &ram->written, ram->tracked ? &ram->changed : NULL,
			    totals, err);
}
