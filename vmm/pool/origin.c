#include "vmm/pool/origin.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "restore/share/fill.h"
#include "vmm/devices/virtio/bus.h"
#include "vmm/host/report.h"

struct pool_origin *pool_origin_create(const char *path, struct pin pin,
				       const struct pool_options *options, struct error *err)
{
	struct pool_origin *origin = allocate(sizeof(*origin) + strlen(path) + 1, err);

	if (!origin)
		return NULL;
	origin->options = options;
	origin->path = memcpy(origin + 1, path, strlen(path) + 1);
	origin->devices = options->guest.devices;
	origin->chain = options->guest.chain;
	origin->chain.pin = pin;
	/* Those of --parent are the first snapshot's. */
	if (strcmp(path, options->snapshot) != 0)
		origin->chain.parent_count = 0;
	return origin;
}

void pool_origin_free(struct pool_origin *origin)
{
	snapshot_close(origin->snapshot);
	lessons_free(&origin->lessons);
	free(origin);
}

/* Any fault in a record is left for the guest's process to report. */
static void list_disks(struct pool_origin *origin, struct saved_state *saved)
{
	const struct disk_options *options = origin->devices.disks;
	struct error ignored;

	for (unsigned int slot = 0; slot < MAX_DISKS; slot++) {
		const struct disk_record *record = disk_saved(saved, slot, &ignored);
		struct origin_disk *disk = &origin->facts.saved_disks[slot];

		if (!record)
			continue;
		disk->is_written = record->mode != DISK_READ_ONLY;
		if (disk_is_embedded(saved, slot))
			continue;
		if (options->path)
			snprintf(disk->path, sizeof(disk->path), "%.*s", (int)options->path_bytes,
				 options->path);
		else
			memcpy(disk->path, record->path, sizeof(disk->path));
		options++;
	}
}

static int examine_devices(struct pool_origin *origin, struct error *err)
{
	struct saved_machine *saved = saved_machine_read(origin->snapshot, err);
	int result = saved ? 0 : -1;

	if (saved && virtio_bus_count_taps(&saved->state) > origin->devices.net_count)
		result = fail(
			err, ENOTSUP,
			"the snapshot's guest has a network card, and the guests of a pool cannot share its tap; give --net user or --net none");
	for (unsigned int i = 0; !result && i < origin->devices.disk_count; i++)
		origin->facts.disks[i] = disk_read_ahead(&origin->devices.disks[i], &saved->state);
	if (!result)
		list_disks(origin, &saved->state);
	saved_machine_free(saved);
	return result;
}

int pool_origin_examine(struct pool_origin *origin, struct error *err)
{
	struct origin_facts *facts = &origin->facts;

	origin->snapshot = snapshot_open_with(origin->path, &origin->chain, err);
	if (!origin->snapshot)
		return -1;
	report_download(origin->snapshot);
	snprintf(facts->location, sizeof(facts->location), "%s", origin->snapshot->bytes->location);
	snprintf(facts->name, sizeof(facts->name), "%s", origin->snapshot->bytes->name);
	facts->page_count = origin->snapshot->pages.page_count;
	memcpy(facts->ram_id, snapshot_ram_id(origin->snapshot), SNAPSHOT_ID_BYTES);
	for (const struct snapshot *layer = origin->snapshot; layer; layer = layer->parent) {
		facts->is_remote |=
			url_is_remote(layer->bytes->name) && !layer->bytes->was_downloaded;
		facts->is_in_s3 |= url_is_s3(layer->bytes->name);
		facts->caches[facts->cache_count++] = share_name_of(&layer->pages);
	}
	return examine_devices(origin, err);
}

static int ensure_open(struct pool_origin *origin, struct error *err)
{
	if (origin->snapshot)
		return 0;
	origin->snapshot = snapshot_open_with(origin->facts.location, &origin->chain, err);
	if (!origin->snapshot)
		return -1;
	if (memcmp(snapshot_ram_id(origin->snapshot), origin->facts.ram_id, SNAPSHOT_ID_BYTES) != 0)
		return fail(err, ESTALE,
			    "%s has been replaced; run 'thaw reload' to serve the new one",
			    origin->snapshot->bytes->name);
	return 0;
}

/* A file stays open, so it may be replaced. Connections to a server cannot be inherited. */
int pool_origin_settle(struct pool_origin *origin, struct error *err)
{
	for (unsigned int i = 0; i < origin->devices.disk_count; i++)
		origin->devices.disks[i].known = &origin->facts.disks[i];
	if (origin->facts.is_remote) {
		snapshot_close(origin->snapshot);
		origin->snapshot = NULL;
	} else if (ensure_open(origin, err)) {
		return -1;
	}
	return lessons_init(&origin->lessons, origin->facts.page_count, err);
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

int pool_origin_fill_cache(struct pool_origin *origin, struct error *err)
{
	if (origin->options->private)
		return 0;
	if (ensure_open(origin, err))
		return -1;
	return fill_cache(origin->snapshot, err);
}

void pool_origin_drop_cache(const struct pool_origin *origin)
{
	const struct origin_facts *facts = &origin->facts;

	for (size_t i = 0; !origin->options->private && i < facts->cache_count; i++)
		share_file_drop(&facts->caches[i]);
}

struct snapshot *pool_origin_take(struct pool_origin *origin, struct error *err)
{
	struct snapshot *snapshot;

	if (ensure_open(origin, err))
		return NULL;
	snapshot = origin->snapshot;
	origin->snapshot = NULL;
	return snapshot;
}
