/*
 * A second tree beside the index, of SHA-256 digests, whose root is the snapshot's digest. It
 * covers what each part says, and not where that is stored or its checksum. So one changed block
 * costs a pinned restore only the pages of that block, whatever else was made to match.
 */
#pragma once

#include "snapshot-format/base/digest.h"
#include "snapshot-format/layout/layout.h"

/*
 * Points to the proof of a chunk of the index. That of a leaf is a digest for each of its blocks,
 * and that of a node is one of these for each of its children.
 */
struct disk_proof_ref {
	struct disk_ref chunk;
	struct digest digest;
};
static_assert(sizeof(struct disk_proof_ref) == 56, "");

struct disk_seal {
	struct disk_proof_ref index;
	struct digest hot_set, machine, link; /* of those sections, even if they are empty */
	struct digest parent;
	struct digest annexes[MAX_ANNEXES]; /* of each, or of the RAM id of an inherited one */
};
static_assert(sizeof(struct disk_seal) == 696, "");

struct digest seal_digest_leaf(const struct disk_block *blocks, const struct digest *proofs,
			       size_t count);
struct digest seal_digest_node(const struct disk_proof_ref children[INDEX_FANOUT]);
struct digest seal_digest_root(const struct disk_footer *footer, const struct disk_seal *seal);
