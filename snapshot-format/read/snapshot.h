/* An open snapshot. Opening one reads a few hundred bytes, whatever its size. */
#pragma once

#include "snapshot-format/layout/hot.h"
#include "snapshot-format/read/layer.h"

/* How to find the ancestors of a diff. All zeros follows its links. */
struct chain_options {
	const char *const *parents; /* where some of them are now, in any order */
	size_t parent_count;
	struct byte_source *const
		*ancestors; /* or else all of them in order, then NULL; borrowed */
	/*
	 * Unless this is NULL, a chain opens as far as it goes, and this gets a code if that is not
	 * to its end. The pages of such a snapshot must not be read.
	 */
	struct error *gap;
	struct pin pin; /* covers the ancestors too; a registry's file brings one of its own */
};

/* Opens its ancestors too, if it is a diff. */
struct snapshot *snapshot_open(const char *path, struct error *err);
struct snapshot *snapshot_open_with(const char *path, const struct chain_options *options,
				    struct error *err);

/*
 * Takes over bytes, even on failure. A parent is looked for beside the file that they are named
 * for. The options may be NULL.
 */
struct snapshot *snapshot_open_bytes(struct byte_source *bytes, const struct chain_options *options,
				     struct error *err);

/* The same for one that may be neither a diff nor inside libvirt's image, so no file is opened. */
struct snapshot *snapshot_open_alone(struct byte_source *bytes, struct error *err);

/* The same for a diff of one that is open already. Both are taken over, even on failure. */
struct snapshot *snapshot_open_over(struct byte_source *bytes, struct snapshot *parent,
				    struct error *err);

/* Whether a file starts or ends as a snapshot does, be it whole or not. */
bool snapshot_is_recognised(struct byte_source *bytes);

/* Fails if writing to `output` would replace this snapshot or an ancestor. Either may be NULL. */
int snapshot_check_output(const struct snapshot *snapshot, const char *output, struct error *err);

/* Adds the same files to a list for in_use_check(). */
int snapshot_list_files(const struct snapshot *snapshot, struct buffer *in_use, struct error *err);

/* What a diff needs to know of its parent. */
struct parent_facts {
	const char *name; /* borrowed */
	uint8_t ram_id[SNAPSHOT_ID_BYTES];
	unsigned int chain_length; /* itself and its ancestors */
};

struct parent_facts snapshot_as_parent(const struct snapshot *snapshot);

/* Makes the parent section of a diff that is to be written to `path`. */
int snapshot_make_link(struct parent_facts parent, const char *path, struct buffer *link,
		       struct error *err);

/* Drops the opener's reference. The file closes when its pages have no other user. */
void snapshot_close(struct snapshot *snapshot);

/* Gives an empty set if the snapshot has none. */
int snapshot_read_hot_set(struct snapshot *snapshot, struct hot_set *hot, struct error *err);

static inline bool snapshot_has_machine(const struct snapshot *snapshot)
{
	return snapshot->sections[SECTION_MACHINE].stored_bytes;
}

/* Gives none if it has none. Only under a pin is anything checked against it. */
int snapshot_find_digest(struct snapshot *snapshot, struct digest *digest, struct error *err);

/* For one that has just been opened: holds each file that has a digest to that, whatever it is. */
int snapshot_pin_to_own(struct snapshot *snapshot, struct error *err);

/* Adds the pages that may differ between two snapshots of one size, neither of them a diff. */
int snapshot_find_differences(struct snapshot *one, struct snapshot *other, struct page_set *set,
			      struct error *err);

/* What a diff knows its parent by. */
static inline const uint8_t *snapshot_ram_id(const struct snapshot *snapshot)
{
	return snapshot->footer.ram_id;
}

/* Gives the VMM's own bytes, or none if the snapshot holds only RAM. */
int snapshot_read_machine(struct snapshot *snapshot, struct buffer *machine, struct error *err);

/* An annex keeps its snapshot's file open. */
struct snapshot *snapshot_open_annex(struct snapshot *snapshot, unsigned int number,
				     struct error *err);

/* Whether a diff of it could leave an annex with that RAM id to its ancestors. */
bool snapshot_holds_annex(struct snapshot *snapshot, const uint8_t *ram_id);

/* The rest is for the other files of snapshot-format/. */

/* Opens one file of a chain. `top` is NULL for the first. Takes over bytes, even on failure. */
struct snapshot *snapshot_open_layer(struct byte_source *bytes, struct snapshot *top,
				     struct error *err);

/* For a file that has just been opened. All that is read of it is checked from then on. */
int snapshot_pin(struct snapshot *snapshot, const struct digest *wanted, struct error *err);

/* Gives no digest for a file that has no seal. */
int snapshot_read_seal(struct snapshot *snapshot, struct disk_seal *seal, struct digest *digest,
		       struct error *err);

bool header_is_whole(const struct disk_header *header);
