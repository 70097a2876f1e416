#include "snapshot-format/layout/seal.h"

#define ADD(hasher, member) hasher_add(hasher, &(member), sizeof(member))

/* Each kind starts in a way of its own, so that none can pass for another. */
static void begin(struct hasher *hasher, const char kind[MAGIC_BYTES])
{
	hasher_begin(hasher);
	hasher_add(hasher, kind, MAGIC_BYTES);
}

struct digest seal_digest_leaf(const struct disk_block *blocks, const struct digest *proofs,
			       size_t count)
{
	struct hasher hasher;

	begin(&hasher, "THAWLEAF");
	for (size_t i = 0; i < count; i++) {
		ADD(&hasher, blocks[i].window);
		ADD(&hasher, blocks[i].pages);
		ADD(&hasher, blocks[i].kind);
		ADD(&hasher, proofs[i]);
	}
	return hasher_end(&hasher);
}

struct digest seal_digest_node(const struct disk_proof_ref children[INDEX_FANOUT])
{
	struct hasher hasher;

	begin(&hasher, "THAWNODE");
	for (size_t i = 0; i < INDEX_FANOUT; i++)
		ADD(&hasher, children[i].digest);
	return hasher_end(&hasher);
}

struct digest seal_digest_root(const struct disk_footer *footer, const struct disk_seal *seal)
{
	struct hasher hasher;

	begin(&hasher, "THAWSEAL");
	ADD(&hasher, footer->version);
	ADD(&hasher, footer->page_bytes);
	ADD(&hasher, footer->required_features);
	ADD(&hasher, footer->optional_features);
	ADD(&hasher, footer->page_count);
	ADD(&hasher, footer->hot_bytes);
	ADD(&hasher, footer->ram_id);
	hasher_add(&hasher, &seal->index.digest, sizeof(*seal) - sizeof(seal->index.chunk));
	return hasher_end(&hasher);
}
