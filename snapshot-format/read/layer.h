/* One open file of a chain, and checked reads of its bytes. The index and the reader use this. */
#pragma once

#include "snapshot-format/layout/seal.h"
#include "snapshot-format/pages/pages.h"
#include "snapshot-format/storage/bytes.h"

/* Nothing here changes after opening, except the source's atomic counters. */
struct snapshot {
	struct page_source pages;
	struct byte_source *bytes;
	struct disk_footer footer;
	struct disk_ref sections[SECTION_TYPES];
	struct disk_annex annexes[MAX_ANNEXES];
	unsigned int annex_count;
	bool wrapped;		 /* in an image of libvirt's */
	struct snapshot *parent; /* owned; NULL unless this is a diff */
	char *parent_path;	 /* where its link leads; likewise */
	uint8_t parent_id[SNAPSHOT_ID_BYTES];
	struct disk_seal seal; /* if pages.pin is set, which then points to the next */
	struct digest digest;
	struct snapshot *top; /* the one that was opened, which counts what the chain reads */
};

/* Reads stored bytes, and counts them. */
int snapshot_read_bytes(struct snapshot *snapshot, void *data, size_t size_bytes, uint64_t offset,
			struct error *err);

/* Replaces the contents of out with a chunk, from whichever copy is whole. */
int snapshot_read_chunk(struct snapshot *snapshot, const struct disk_ref *ref, size_t max_bytes,
			struct buffer *out, struct error *err);

/* The same for the hot set, the machine's state or the link, which a pin covers as a whole. */
int snapshot_read_section(struct snapshot *snapshot, enum section_type type, size_t max_bytes,
			  struct buffer *out, struct error *err);

#define fail_unpinned(err, snapshot, part)                                                   \
	fail(err, EBADMSG,                                                                   \
	     "%s does not match its digest in %s, so it has been changed; use another copy", \
	     (snapshot)->bytes->name, part)

/* Fails with EBADMSG, and a message that says which part is damaged. */
#define fail_damaged(err, snapshot, part)                                                       \
	fail(err, EBADMSG, "%s is damaged in %s; use another copy, or take the snapshot again", \
	     (snapshot)->bytes->name, part)

/* Returns 1 if bytes that were read have that checksum, and any digest. If not, and if it may help,
 * fetches them anew. */
int snapshot_check_bytes(struct snapshot *snapshot, void *data, size_t size_bytes, uint64_t offset,
			 uint64_t sum, const struct digest *proof, struct error *err);
