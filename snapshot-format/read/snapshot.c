/* Opens a snapshot, and reads its metadata. The file is untrusted, checksums and all. */
#include "snapshot-format/read/snapshot.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "snapshot-format/read/index.h"
#include "snapshot-format/read/libvirt-image.h"
#include "snapshot-format/read/reader.h"

#define FRAME_BYTES (sizeof(struct disk_header) + COPIES * sizeof(struct disk_footer))

#define QEMU_MAGIC "QEVM"

/* The index of a typical guest fits in this. Reading it at once spares a cold disk many seeks. */
#define METADATA_READ_AHEAD_BYTES (512 * KIB)

bool header_is_whole(const struct disk_header *header)
{
	return !memcmp(header->magic, HEADER_MAGIC, MAGIC_BYTES) &&
	       header->checksum == checksum(header, offsetof(struct disk_header, checksum));
}

static bool footer_is_whole(const struct disk_footer *footer)
{
	return !memcmp(footer->magic, FOOTER_MAGIC, MAGIC_BYTES) &&
	       footer->checksum == checksum(footer, offsetof(struct disk_footer, checksum));
}

static int refuse_version(const char *name, uint32_t version, struct error *err)
{
	return fail(err, ENOTSUP,
		    "%s is in snapshot format %u, and this thaw reads format %u; use a newer thaw",
		    name, version, FORMAT_VERSION);
}

/* With no footer to go by, the header tells what kind of file this is. */
static int explain_missing_footer(struct byte_source *bytes, struct error *err)
{
	struct disk_header header = { 0 };

	if (bytes_read(bytes, &header, MIN(sizeof(header), bytes->size_bytes), 0, err))
		return -1;
	if (!bytes->size_bytes)
		return fail(err, EINVAL, "%s is empty, not a thaw snapshot; copy or save it again",
			    bytes->name);
	if (!memcmp(header.magic, QEMU_MAGIC, strlen(QEMU_MAGIC)))
		return fail(err, ENOTSUP, "%s was saved by QEMU, and only QEMU can restore it",
			    bytes->name);
	if (memcmp(header.magic, HEADER_MAGIC, MAGIC_BYTES) != 0)
		return fail(
			err, EINVAL,
			"%s is not a thaw snapshot; if it is a raw RAM image, convert it with 'thaw import'",
			bytes->name);
	if (header_is_whole(&header) && header.version > FORMAT_VERSION)
		return refuse_version(bytes->name, header.version, err);
	return fail(err, EBADMSG, "%s is truncated, or its end is damaged; copy or save it again",
		    bytes->name);
}

static int read_footer(struct byte_source *bytes, struct disk_footer *footer, struct error *err)
{
	struct disk_footer copies[COPIES];

	if (bytes->size_bytes < FRAME_BYTES)
		return explain_missing_footer(bytes, err);
	if (bytes_read(bytes, copies, sizeof(copies), bytes->size_bytes - sizeof(copies), err))
		return -1;
	for (unsigned int i = 0; i < COPIES; i++) {
		*footer = copies[i];
		if (footer_is_whole(footer) && footer->total_bytes == bytes->size_bytes)
			return 0;
	}
	return explain_missing_footer(bytes, err);
}

static int check_footer(const struct snapshot *snapshot, struct error *err)
{
	const struct disk_footer *footer = &snapshot->footer;
	uint64_t unknown = footer->required_features & ~KNOWN_REQUIRED_FEATURES;
	uint64_t body_bytes = footer->total_bytes - FRAME_BYTES;
	const char *name = snapshot->bytes->name;

	if (footer->version > FORMAT_VERSION)
		return refuse_version(name, footer->version, err);
	if (unknown)
		return fail(err, ENOTSUP,
			    "%s needs format features that this thaw lacks (%#" PRIx64
			    "); use a newer thaw",
			    name, unknown);
	if (!footer->version || footer->page_bytes != PAGE_BYTES || !footer->page_count ||
	    footer->page_count > MAX_PAGES || footer->metadata_bytes > body_bytes / COPIES ||
	    footer->hot_bytes > body_bytes - COPIES * footer->metadata_bytes)
		return fail_damaged(err, snapshot, "its footer");
	return 0;
}

/* Reads a chunk that is an array. */
static int read_table(struct snapshot *snapshot, const struct disk_ref *ref, size_t entry_bytes,
		      size_t max_entries, struct buffer *table, struct error *err)
{
	if (ref->raw_bytes % entry_bytes)
		return fail_damaged(err, snapshot, "the size of a table");
	if (snapshot_read_chunk(snapshot, ref, entry_bytes * max_entries, table, err)) {
		buffer_free(table);
		return -1;
	}
	return 0;
}

static int read_sections(struct snapshot *snapshot, struct error *err)
{
	const struct disk_section *sections;
	struct buffer table = { 0 };

	if (read_table(snapshot, &snapshot->footer.sections, sizeof(*sections), MAX_SECTIONS,
		       &table, err))
		return -1;
	sections = (const void *)table.data;
	/* A section that we had to understand would have come with a required feature. */
	for (size_t i = 0; i < table.size_bytes / sizeof(*sections); i++) {
		if (sections[i].type < SECTION_TYPES)
			snapshot->sections[sections[i].type] = sections[i].chunk;
	}
	buffer_free(&table);
	return 0;
}

static int read_annexes(struct snapshot *snapshot, struct error *err)
{
	struct buffer table = { 0 };

	if (!(snapshot->footer.required_features & FEATURE_ANNEXES))
		return 0;
	if (read_table(snapshot, &snapshot->sections[SECTION_ANNEXES], sizeof(struct disk_annex),
		       MAX_ANNEXES, &table, err))
		return -1;
	snapshot->annex_count = table.size_bytes / sizeof(struct disk_annex);
	if (table.size_bytes)
		memcpy(snapshot->annexes, table.data, table.size_bytes);
	buffer_free(&table);
	return 0;
}

static int find_own(struct page_source *source, struct page_set *set, struct error *err)
{
	return index_find_pages(container_of(source, struct snapshot, pages), set, err);
}

/* All of it at once: smaller steps are no faster from a cold disk, and direct I/O is slower. */
static void will_need_hot_set(struct page_source *source)
{
	for (struct snapshot *layer = container_of(source, struct snapshot, pages); layer;
	     layer = layer->parent) {
		const struct disk_footer *footer = &layer->footer;
		uint64_t tail_bytes = MIN(footer->metadata_bytes, METADATA_READ_AHEAD_BYTES);
		struct byte_source *bytes = layer->bytes;

		bytes_will_need(bytes, footer_metadata_offset(footer, COPIES) - tail_bytes,
				tail_bytes);
		bytes_will_need(bytes, sizeof(struct disk_header), footer->hot_bytes);
	}
}

static void abandon(struct page_source *source)
{
	for (struct snapshot *layer = container_of(source, struct snapshot, pages); layer;
	     layer = layer->parent)
		bytes_abandon(layer->bytes);
}

static void destroy(struct page_source *source)
{
	struct snapshot *snapshot = container_of(source, struct snapshot, pages);

	snapshot_close(snapshot->parent);
	free(snapshot->parent_path);
	bytes_close(snapshot->bytes);
	free(snapshot);
}

static const struct page_source_ops snapshot_ops = {
	.reader_bytes = sizeof(struct reader),
	.read = snapshot_reader_read,
	.close_reader = snapshot_reader_close,
	.find_own = find_own,
	.will_need_hot_set = will_need_hot_set,
	.abandon = abandon,
	.destroy = destroy,
};

struct snapshot *snapshot_open_layer(struct byte_source *bytes, struct snapshot *top,
				     struct error *err)
{
	struct snapshot *snapshot = allocate(sizeof(*snapshot), err);

	if (!snapshot) {
		bytes_close(bytes);
		return NULL;
	}
	snapshot->bytes = bytes;
	snapshot->top = top ?: snapshot;
	if (read_footer(bytes, &snapshot->footer, err) || check_footer(snapshot, err))
		goto fail;
	page_source_init(&snapshot->pages, &snapshot_ops, bytes->name, snapshot->footer.page_count);
	snapshot->pages.key = checksum_of(bytes->key, snapshot->footer.checksum);
	snapshot->top->pages.bytes_read += COPIES * sizeof(struct disk_footer);
	if (read_sections(snapshot, err) || read_annexes(snapshot, err))
		goto fail;
	return snapshot;

fail:
	bytes_close(snapshot->bytes);
	free(snapshot);
	return NULL;
}

struct snapshot *snapshot_open_alone(struct byte_source *bytes, struct error *err)
{
	struct snapshot *snapshot = snapshot_open_layer(bytes, NULL, err);

	if (snapshot && snapshot->footer.required_features & FEATURE_PARENT) {
		(void)fail_damaged(err, snapshot, "its footer");
		snapshot_close(snapshot);
		return NULL;
	}
	return snapshot;
}

bool snapshot_is_recognised(struct byte_source *bytes)
{
	struct disk_footer footer;
	char magic[MAGIC_BYTES];
	struct error ignored;

	return !read_footer(bytes, &footer, &ignored) ||
	       (!bytes_read(bytes, magic, sizeof(magic), 0, &ignored) &&
		(!memcmp(magic, HEADER_MAGIC, MAGIC_BYTES) ||
		 !memcmp(magic, LIBVIRT_MAGIC_START, MAGIC_BYTES)));
}

void snapshot_close(struct snapshot *snapshot)
{
	if (snapshot)
		page_source_put(&snapshot->pages);
}

int snapshot_read_hot_set(struct snapshot *snapshot, struct hot_set *hot, struct error *err)
{
	uint64_t page_count = snapshot->footer.page_count;
	struct buffer table = { 0 };

	*hot = (struct hot_set){ .is_broad = snapshot->footer.optional_features &
					     FEATURE_BROAD_HOT_SET };
	if (snapshot->sections[SECTION_HOT_SET].raw_bytes % sizeof(struct hot_batch))
		return fail_damaged(err, snapshot, "the size of a table");
	if (snapshot_read_section(snapshot, SECTION_HOT_SET,
				  window_count(page_count) * sizeof(struct hot_batch), &table,
				  err)) {
		buffer_free(&table);
		return -1;
	}
	hot->batches = (void *)table.data;
	hot->batch_count = table.size_bytes / sizeof(struct hot_batch);
	if (!hot_set_is_valid(hot, page_count)) {
		hot_set_free(hot);
		return fail_damaged(err, snapshot, "its hot set");
	}
	return 0;
}

int snapshot_read_machine(struct snapshot *snapshot, struct buffer *machine, struct error *err)
{
	*machine = (struct buffer){ 0 };
	if (!snapshot_read_section(snapshot, SECTION_MACHINE, MAX_MACHINE_BYTES, machine, err))
		return 0;
	buffer_free(machine);
	return -1;
}
