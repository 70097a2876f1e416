#include "vmm/pool/origin.h"

#include <inttypes.h>
#include <string.h>

#include "restore/share/fill.h"
#include "snapshot-format/storage/url.h"
#include "vmm/devices/virtio/bus.h"
#include "vmm/host/report.h"

static void read_disks_ahead(struct pool_origin *origin, struct saved_state *saved)
{
	for (unsigned int i = 0; i < origin->devices.disk_count; i++) {
		struct disk_options *disk = &origin->devices.disks[i];

		origin->disks[i] = disk_read_ahead(disk, saved);
		disk->known = &origin->disks[i];
	}
}

static int prepare_devices(struct pool_origin *origin, struct error *err)
{
	struct saved_machine *saved = saved_machine_read(origin->snapshot, err);
	int result = saved ? 0 : -1;

	if (saved && virtio_bus_count_taps(&saved->state) > origin->devices.net_count)
		result = fail(
			err, ENOTSUP,
			"the snapshot's guest has a network card, and the guests of a pool cannot share its tap; give --net user or --net none");
	if (!result)
		read_disks_ahead(origin, &saved->state);
	saved_machine_free(saved);
	return result;
}

/* With no room for all of it, the guests share what fits. */
static int fill_cache(struct snapshot *snapshot, struct error *err)
{
	struct meter meter;
	struct progress progress = meter_start(&meter, "filling");
	struct fill_totals totals;
	int result = share_fill(&snapshot->pages, &progress, &totals, err);

	meter_stop(&meter);
	if (result && err->code != ENOSPC)
		return -1;
	if (result)
		report("the guests will be slower and larger, because %s", err->message);
	if (totals.damaged_pages)
		report("the snapshot has %" PRIu64
		       " damaged pages, which its guests will find poisoned; 'thaw verify' lists them",
		       totals.damaged_pages);
	return 0;
}

static bool has_remote_part(const struct snapshot *snapshot)
{
	while (snapshot && !url_is_remote(snapshot->bytes->name))
		snapshot = snapshot->parent;
	return snapshot;
}

/* A file stays open, so it may be replaced. Connections to a server cannot be inherited. */
int pool_origin_open(struct pool_origin *origin, const struct pool_options *options,
		     struct error *err)
{
	struct snapshot *snapshot =
		snapshot_open_with(options->snapshot, &options->guest.chain, err);

	origin->snapshot = snapshot;
	origin->devices = options->guest.devices;
	if (!snapshot || prepare_devices(origin, err) ||
	    lessons_init(&origin->lessons, snapshot->pages.page_count, err))
		return -1;
	if (!options->private && fill_cache(snapshot, err))
		return -1;
	memcpy(origin->ram_id, snapshot_ram_id(snapshot), SNAPSHOT_ID_BYTES);
	if (has_remote_part(snapshot)) {
		snapshot_close(snapshot);
		origin->snapshot = NULL;
	}
	return 0;
}

void pool_origin_close(struct pool_origin *origin)
{
	snapshot_close(origin->snapshot);
	lessons_free(&origin->lessons);
}

struct snapshot *pool_origin_take(struct pool_origin *origin, const struct pool_options *options,
				  struct error *err)
{
	struct snapshot *snapshot = origin->snapshot;

	origin->snapshot = NULL;
	if (snapshot)
		return snapshot;
	snapshot = snapshot_open_with(options->snapshot, &options->guest.chain, err);
	if (!snapshot || !memcmp(snapshot_ram_id(snapshot), origin->ram_id, SNAPSHOT_ID_BYTES))
		return snapshot;
	error_set(err, ESTALE, "%s has been replaced; start the pool again to serve the new one",
		  snapshot->bytes->name);
	snapshot_close(snapshot);
	return NULL;
}
