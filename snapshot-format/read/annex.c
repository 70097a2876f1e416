/* Opens the snapshots that are within a snapshot. */
#include <limits.h>
#include <stdio.h>
#include <string.h>

#include "snapshot-format/read/snapshot.h"

static struct snapshot *refuse(const struct snapshot *snapshot, struct error *err)
{
	(void)fail_damaged(err, snapshot, "its list of annexes");
	return NULL;
}

static struct snapshot *open_own(struct snapshot *snapshot, unsigned int number, struct error *err)
{
	const struct disk_annex *entry = &snapshot->annexes[number];
	struct byte_source *bytes;
	struct snapshot *annex;
	char name[PATH_MAX];

	if (!range_fits(entry->offset, entry->size_bytes,
			footer_metadata_offset(&snapshot->footer, 0)))
		return refuse(snapshot, err);
	snprintf(name, sizeof(name), "annex %u of %s", number, snapshot->bytes->name);
	bytes = bytes_slice(snapshot->bytes, entry->offset, entry->size_bytes, name, err);
	annex = bytes ? snapshot_open_layer(bytes, NULL, err) : NULL;
	if (annex && snapshot->pages.pin &&
	    snapshot_pin(annex, &snapshot->seal.annexes[number], err)) {
		snapshot_close(annex);
		return NULL;
	}
	if (!annex || (!annex->footer.required_features &&
		       !memcmp(annex->footer.id, entry->id, sizeof(entry->id))))
		return annex;
	snapshot_close(annex);
	return refuse(snapshot, err);
}

/* Looks in a file and its ancestors. If it is not there, `asker` is blamed. */
static struct snapshot *find(struct snapshot *layer, const uint8_t *ram_id,
			     const struct snapshot *asker, struct error *err)
{
	for (; layer; layer = layer->parent) {
		for (unsigned int i = 0; i < layer->annex_count; i++) {
			struct snapshot *annex;

			if (annex_is_inherited(&layer->annexes[i]))
				continue;
			annex = open_own(layer, i, err);
			if (!annex || !memcmp(snapshot_ram_id(annex), ram_id, SNAPSHOT_ID_BYTES))
				return annex;
			snapshot_close(annex);
		}
	}
	return refuse(asker, err);
}

/* One that is out of reach for now is taken to be there. */
bool snapshot_holds_annex(struct snapshot *snapshot, const uint8_t *ram_id)
{
	struct error err;
	struct snapshot *annex = find(snapshot, ram_id, snapshot, &err);

	snapshot_close(annex);
	return annex || err.code != EBADMSG;
}

struct snapshot *snapshot_open_annex(struct snapshot *snapshot, unsigned int number,
				     struct error *err)
{
	if (number >= snapshot->annex_count)
		return refuse(snapshot, err);
	if (annex_is_inherited(&snapshot->annexes[number]))
		return find(snapshot->parent, snapshot->annexes[number].id, snapshot, err);
	return open_own(snapshot, number, err);
}
