#include "vmm/session/baseline.h"

#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "snapshot-format/base/checksum.h"
#include "snapshot-format/storage/in-use.h"
#include "snapshot-format/storage/url.h"

/* 0 for a file that is not there, or a URL. */
static uint64_t stamp_of(const char *path)
{
	struct stat status;

	if (url_is_remote(path) || stat(path, &status))
		return 0;
	return checksum_of(status.st_dev, status.st_ino, status.st_size, status.st_mtim.tv_sec,
			   status.st_mtim.tv_nsec);
}

/* If there is no memory for the name, a diff will ask for a whole snapshot first. */
static void set_name(struct baseline *baseline, const char *name)
{
	baseline->facts.name = realpath(name, NULL) ?: strdup(name);
	baseline->stamp = stamp_of(name);
}

int baseline_from_snapshot(struct baseline *baseline, const struct snapshot *snapshot,
			   struct error *err)
{
	baseline->facts = snapshot_as_parent(snapshot);
	set_name(baseline, snapshot->bytes->name);
	return snapshot_list_files(snapshot->parent, &baseline->ancestors, err);
}

/* It may have been packed again, and then has fewer ancestors. Those may be missing by now. */
static int check_again(struct parent_facts *facts, struct buffer *ancestors, struct error *err)
{
	struct error gap = { 0 };
	struct snapshot *file =
		snapshot_open_with(facts->name, &(struct chain_options){ .gap = &gap }, err);
	int result = 0;

	if (!file)
		return -1;
	if (memcmp(snapshot_ram_id(file), facts->ram_id, SNAPSHOT_ID_BYTES) != 0) {
		result = fail(
			err, EINVAL,
			"%s is not the guest's last snapshot; name that with --parent, or take a whole one",
			file->bytes->name);
	} else if (!gap.code) {
		facts->chain_length = snapshot_as_parent(file).chain_length;
		ancestors->size_bytes = 0;
		result = snapshot_list_files(file->parent, ancestors, err);
	}
	snapshot_close(file);
	return result;
}

int baseline_link(const struct baseline *baseline, const char *moved_to, const char *path,
		  struct buffer *link, struct baseline *next, struct error *err)
{
	struct parent_facts parent = baseline->facts;
	char name[URL_BYTES + 1];
	uint64_t stamp;

	if (!parent.name)
		return fail(
			err, ENOENT,
			"a diff needs a parent, and this guest has no snapshot yet; take a whole one first");
	stamp = stamp_of(parent.name);
	if (!moved_to && !stamp && !url_is_remote(parent.name))
		return fail(
			err, ENOENT,
			"the guest's last snapshot, %s, is missing; say where it is with --parent, or take a whole one",
			parent.name);
	parent.name = moved_to ?: parent.name;
	if (buffer_append(&next->ancestors, baseline->ancestors.data,
			  baseline->ancestors.size_bytes, err) ||
	    ((moved_to || stamp != baseline->stamp) && check_again(&parent, &next->ancestors, err)))
		return -1;
	/* A link must not have a URL's secrets. */
	if (moved_to && url_is_remote(moved_to)) {
		url_name(moved_to, name);
		parent.name = name;
	}
	next->facts.chain_length = parent.chain_length;
	if (in_use_add(&next->ancestors, parent.name, "the parent of this diff", err))
		return -1;
	return snapshot_make_link(parent, path, link, err);
}

void baseline_advance(struct baseline *baseline, struct baseline *next, const char *path,
		      const uint8_t *ram_id)
{
	baseline_free(baseline);
	*baseline = *next;
	*next = (struct baseline){ 0 };
	baseline->facts.chain_length++;
	memcpy(baseline->facts.ram_id, ram_id, SNAPSHOT_ID_BYTES);
	set_name(baseline, path);
}

void baseline_free(struct baseline *baseline)
{
	free((char *)baseline->facts.name);
	buffer_free(&baseline->ancestors);
}
