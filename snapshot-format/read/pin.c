/* Finds the digest of one file of a snapshot, and holds the file to one. */
#include "snapshot-format/base/checksum.h"
#include "snapshot-format/read/snapshot.h"

int snapshot_read_seal(struct snapshot *snapshot, struct disk_seal *seal, struct digest *digest,
		       struct error *err)
{
	struct buffer chunk = { 0 };
	int result;

	*digest = (struct digest){ 0 };
	if (!(snapshot->footer.optional_features & FEATURE_SEAL))
		return 0;
	if (digest_load(err))
		return -1;
	result = snapshot_read_chunk(snapshot, &snapshot->sections[SECTION_SEAL], sizeof(*seal),
				     &chunk, err);
	if (!result && chunk.size_bytes != sizeof(*seal))
		result = fail_damaged(err, snapshot, "its seal");
	if (!result)
		*digest = seal_digest_root(&snapshot->footer,
					   memcpy(seal, chunk.data, sizeof(*seal)));
	buffer_free(&chunk);
	return result;
}

int snapshot_find_digest(struct snapshot *snapshot, struct digest *digest, struct error *err)
{
	struct disk_seal seal;

	return snapshot_read_seal(snapshot, &seal, digest, err);
}

/* Nothing in it can vary, but for the version. */
static int check_header(struct snapshot *snapshot, struct error *err)
{
	struct disk_header header, wanted = { .version = snapshot->footer.version };

	memcpy(wanted.magic, HEADER_MAGIC, MAGIC_BYTES);
	wanted.checksum = checksum(&wanted, offsetof(struct disk_header, checksum));
	if (snapshot_read_bytes(snapshot, &header, sizeof(header), 0, err))
		return -1;
	return memcmp(&header, &wanted, sizeof(header)) != 0 ?
		       fail_unpinned(err, snapshot, "its header") :
		       0;
}

/* One that the file holds itself is pinned when it is opened. */
static int check_annexes(const struct snapshot *snapshot, struct error *err)
{
	for (unsigned int i = 0; i < MAX_ANNEXES; i++) {
		const struct digest *sealed = &snapshot->seal.annexes[i];
		const struct disk_annex *annex = &snapshot->annexes[i];
		struct digest digest = digest_of(annex->id, sizeof(annex->id));

		if (digest_is_none(sealed) != (i >= snapshot->annex_count) ||
		    (i < snapshot->annex_count && annex_is_inherited(annex) &&
		     !digest_equals(&digest, sealed)))
			return fail_unpinned(err, snapshot, "its list of annexes");
	}
	return 0;
}

static int hold_to(struct snapshot *snapshot, const struct digest *wanted, struct error *err)
{
	const char *name = snapshot->bytes->name;

	if (snapshot_read_seal(snapshot, &snapshot->seal, &snapshot->digest, err))
		return -1;
	if (digest_is_none(&snapshot->digest))
		return fail(
			err, EBADMSG,
			"%s has no digest, so it cannot be pinned; if you trust it, 'thaw pack' gives it one",
			name);
	if (!digest_equals(&snapshot->digest, wanted))
		return fail(
			err, EBADMSG,
			"%s has the digest %s, and not %s; it is another snapshot, or has been changed or packed again",
			name, digest_format(&snapshot->digest).text, digest_format(wanted).text);
	if (check_annexes(snapshot, err))
		return -1;
	snapshot->pages.pin = &snapshot->digest;
	return 0;
}

int snapshot_pin(struct snapshot *snapshot, const struct digest *wanted, struct error *err)
{
	return hold_to(snapshot, wanted, err) ? -1 : check_header(snapshot, err);
}

int snapshot_pin_to_own(struct snapshot *snapshot, struct error *err)
{
	struct digest digest;

	for (; snapshot; snapshot = snapshot->parent) {
		if (snapshot_find_digest(snapshot, &digest, err))
			return -1;
		if (!digest_is_none(&digest) && hold_to(snapshot, &digest, err))
			return -1;
	}
	return 0;
}
