/*
 * The snapshot file, as docs/format.md specifies it:
 *
 *	header | hot blocks | other blocks | annexes | metadata, twice | footer, twice
 *
 * The footer has a checksum of its own and is the root of a tree of references, each of which
 * carries the checksum of what it points to. So any piece can be checked without the rest.
 */
#pragma once

#include <assert.h>

#include "snapshot-format/base/magic.h"
#include "snapshot-format/base/window.h"

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "structures are stored as they are");

#define FORMAT_VERSION 1

/* Metadata and footer are each stored this often, so that damage to one copy costs nothing. */
#define COPIES 2

/* A diff: the pages that no block names are its parent's. */
#define FEATURE_PARENT UINT64_C(1)
/* It has annexes, which whoever writes it again must keep. */
#define FEATURE_ANNEXES UINT64_C(2)
/* Some of those are whole disks, which a diff may leave to an ancestor. */
#define FEATURE_IMAGES		UINT64_C(4)
#define KNOWN_REQUIRED_FEATURES (FEATURE_PARENT | FEATURE_ANNEXES | FEATURE_IMAGES)

/* Optional: the hot set is from several requests. See struct hot_set. */
#define FEATURE_BROAD_HOT_SET UINT64_C(1)
/* Optional: it has a seal, and so a digest. See seal.h. */
#define FEATURE_SEAL UINT64_C(2)

/* A snapshot and its ancestors. */
#define MAX_CHAIN_LENGTH 64

struct disk_header {
	char magic[MAGIC_BYTES];
	uint32_t version;
	uint8_t reserved[12];
	uint64_t checksum; /* of the bytes before it */
};
static_assert(sizeof(struct disk_header) == 32, "");

/* Points to a chunk, which is a piece of metadata compressed with LZ4. All zeros is no chunk. */
struct disk_ref {
	uint64_t offset; /* from the start of either copy of the metadata */
	uint64_t checksum;
	uint32_t stored_bytes;
	uint32_t raw_bytes;
};
static_assert(sizeof(struct disk_ref) == 24, "");

#define SNAPSHOT_ID_BYTES 16

struct disk_footer {
	char magic[MAGIC_BYTES];
	uint32_t version;
	uint32_t page_bytes;
	uint64_t required_features;
	uint64_t optional_features;
	uint64_t page_count;
	uint64_t total_bytes;
	uint64_t hot_bytes;
	uint64_t metadata_bytes;       /* of one copy */
	uint8_t id[SNAPSHOT_ID_BYTES]; /* XXH3-128 of one copy of the metadata */
	struct disk_ref sections;
	uint8_t ram_id[SNAPSHOT_ID_BYTES]; /* the id of the first snapshot that had this RAM */
	uint64_t checksum;		   /* of the bytes before it */
};
static_assert(sizeof(struct disk_footer) == 128, "");

enum section_type {
	SECTION_INDEX = 1,
	SECTION_HOT_SET = 2,
	SECTION_MACHINE = 3,
	SECTION_PARENT = 4, /* its ram_id, then its path from our folder, with no NUL */
	SECTION_ANNEXES = 5,
	SECTION_SEAL = 6,
	SECTION_TYPES,
};

#define MAX_SECTIONS	  64
#define MAX_MACHINE_BYTES (256 * MIB)

struct disk_section {
	uint32_t type;
	uint32_t reserved;
	struct disk_ref chunk;
};
static_assert(sizeof(struct disk_section) == 32, "");

#define MAX_ANNEXES 16

/* Pages that are not RAM, such as a guest's writes to a disk, as a snapshot within this one. */
struct disk_annex {
	uint64_t offset; /* from the start of the snapshot */
	uint64_t size_bytes;
	uint8_t id[SNAPSHOT_ID_BYTES];
};
static_assert(sizeof(struct disk_annex) == 32, "");

/* Such an entry has the RAM id of an annex that an ancestor holds. */
static inline bool annex_is_inherited(const struct disk_annex *annex)
{
	return !annex->size_bytes;
}

/*
 * The index is a radix tree. A leaf (level 0) lists the blocks of 64 windows, and a node on each
 * of the three levels above holds 64 references. A page that no block names is zero, or the
 * parent's.
 */
#define INDEX_FANOUT	 64
#define INDEX_ROOT_LEVEL 3
#define MAX_LEAF_BLOCKS	 ((size_t)INDEX_FANOUT * WINDOW_PAGES)

/* The number of windows under one chunk of the index. */
static inline uint64_t index_span(unsigned int level)
{
	return UINT64_C(1) << (6 * (level + 1));
}

enum block_kind {
	BLOCK_RAW = 1,
	BLOCK_LZ4 = 2,
	BLOCK_ZSTD = 3,
	BLOCK_BAD = 4, /* this and the next store nothing */
	BLOCK_ZERO = 5,
	BLOCK_KINDS,
};

/* Some pages of one window, stored together in ascending order. */
struct disk_block {
	uint64_t window;
	uint64_t pages;
	uint64_t offset; /* from the start of the snapshot */
	uint64_t checksum;
	uint32_t stored_bytes;
	uint32_t kind;
};
static_assert(sizeof(struct disk_block) == 40, "");

/* One batch of the hot set. Batches are listed in the order in which to load them. */
struct hot_batch {
	uint64_t window;
	uint64_t load;	  /* the pages to prefetch */
	uint64_t touched; /* those of them that a trace named */
	uint64_t written; /* those of them that a trace saw written */
};
static_assert(sizeof(struct hot_batch) == 32, "");

static inline uint64_t footer_metadata_offset(const struct disk_footer *footer, unsigned int copy)
{
	return footer->total_bytes - COPIES * sizeof(*footer) -
	       (COPIES - copy) * footer->metadata_bytes;
}
