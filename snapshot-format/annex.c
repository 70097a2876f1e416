/* Opens a snapshot that lies within another. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "snapshot-format/snapshot.h"

struct annex_bytes {
	struct byte_source source;
	struct snapshot *owner;
	uint64_t offset;
	char name[PATH_MAX];
};

static struct annex_bytes *to_annex(struct byte_source *source)
{
	return container_of(source, struct annex_bytes, source);
}

static int annex_read(struct byte_source *source, void *data, size_t size_bytes, uint64_t offset,
		      struct error *err)
{
	struct annex_bytes *annex = to_annex(source);

	return bytes_read(annex->owner->bytes, data, size_bytes, annex->offset + offset, err);
}

static void annex_will_need(struct byte_source *source, uint64_t offset, uint64_t size_bytes)
{
	struct annex_bytes *annex = to_annex(source);

	annex->owner->bytes->ops->will_need(annex->owner->bytes, annex->offset + offset,
					    size_bytes);
}

static void annex_close(struct byte_source *source)
{
	snapshot_close(to_annex(source)->owner);
	free(to_annex(source));
}

static const struct byte_source_ops annex_ops = {
	.read = annex_read,
	.will_need = annex_will_need,
	.close = annex_close,
};

struct snapshot *snapshot_open_annex(struct snapshot *snapshot, unsigned int number,
				     struct error *err)
{
	const struct disk_annex *entry =
		number < snapshot->annex_count ? &snapshot->annexes[number] : NULL;
	struct annex_bytes *bytes;
	struct snapshot *annex;

	if (!entry || !range_fits(entry->offset, entry->size_bytes,
				  footer_metadata_offset(&snapshot->footer, 0)))
		goto damaged;
	bytes = allocate(sizeof(*bytes), err);
	if (!bytes)
		return NULL;
	snprintf(bytes->name, sizeof(bytes->name), "annex %u of %s", number, snapshot->bytes->name);
	bytes->source = (struct byte_source){ .ops = &annex_ops,
					      .name = bytes->name,
					      .size_bytes = entry->size_bytes };
	bytes->owner = snapshot;
	bytes->offset = entry->offset;
	page_source_get(&snapshot->pages);
	annex = snapshot_open_layer(&bytes->source, NULL, err);
	if (!annex || (!annex->footer.required_features &&
		       !memcmp(annex->footer.id, entry->id, sizeof(entry->id))))
		return annex;
	snapshot_close(annex);
damaged:
	(void)fail_damaged(err, snapshot, "its list of annexes");
	return NULL;
}
