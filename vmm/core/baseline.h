/* The snapshot that a guest's state descends from most directly: the parent of its next diff. */
#pragma once

#include "snapshot-format/read/snapshot.h"
#include "snapshot-format/write/writer.h"

/* All zeros is none. */
struct baseline {
	struct parent_facts facts; /* owns the name */
	char *location;		   /* to open it by: a URL's name lacks its secrets */
	uint64_t stamp; /* of an image of libvirt's, which a confined process cannot unpack again */
	struct buffer ancestors; /* for in_use_check() */
	struct pin pin;	       /* of a pinned guest, whose diffs must not vouch for anything else */
	struct page_set apart; /* of a fork: the pages that differed from it at the start */
};

int baseline_from_snapshot(struct baseline *baseline, const struct snapshot *snapshot,
			   struct error *err);

/* Where a user has said that files of its chain are now. */
struct moves {
	const char *last; /* may be NULL */
	struct chain_options older;
};

/*
 * Each file of a chain slows a restore a little. So a diff that would make it longer than this has
 * an earlier ancestor for its parent, and holds the pages of those in between too.
 */
#define MAX_DEPTH 8

/* How a diff is joined to its parent. Starts as all zeros. */
struct diff_link {
	struct buffer section;
	struct snapshot *chain;	 /* NULL if it is out of reach for now */
	struct snapshot *parent; /* within that */
	struct digest digest;	 /* of the parent, or none */
	struct page_set more;	 /* pages to store, besides those that the guest has changed */
	struct baseline next;
};

/*
 * For a diff that is to go to `path`. Fails with ENOLINK, and says which file it is, if that diff
 * could not be restored. Call diff_link_free() afterwards, even if this fails.
 */
int baseline_link(const struct baseline *baseline, const struct moves *moves, const char *path,
		  uint64_t page_count, struct diff_link *link, struct error *err);

/* Leaves it as all zeros. */
void diff_link_free(struct diff_link *link);

/* Once a snapshot has been written. The link is all zeros unless it was a diff. */
void baseline_advance(struct baseline *baseline, struct diff_link *link, const char *path,
		      const struct snapshot_totals *totals, bool is_pinned);

/* Adds the pages in which it may differ from a snapshot of its size. */
int baseline_find_differences(const struct baseline *baseline, struct chain_options moved,
			      struct snapshot *other, struct page_set *set, struct error *err);

/* Leaves it as none. */
void baseline_free(struct baseline *baseline);

/* The files of a guest. They belong to whoever is saving it. */
struct guest_files {
	struct baseline origin;	    /* that it was restored from */
	struct baseline latest;	    /* that it has been saved or rewound to since */
	struct chain_options moved; /* as its restore was given them */
	struct buffer in_use; /* inputs, disks, parents and outputs, which no output may replace */
};

/* The parent of its next diff. */
const struct baseline *guest_files_baseline(const struct guest_files *files);

/* For a guest that no longer descends from what it has been saved to. */
void guest_files_reset(struct guest_files *files);
void guest_files_free(struct guest_files *files);
