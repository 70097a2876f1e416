/*
 * A diff names its parent by the identity of its RAM, and by a path from the diff's own folder. So
 * a chain can be moved as a whole, and a parent can be packed again without harm to its children.
 */
#include <ctype.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "snapshot-format/layout/codec.h"
#include "snapshot-format/read/libvirt-image.h"
#include "snapshot-format/read/snapshot.h"
#include "snapshot-format/storage/url.h"

#define PATH_BYTES (URL_BYTES + 1)
static_assert(PATH_BYTES > 2 * PATH_MAX, "");

/* The real folder of a file that need not exist, with a slash at its end. */
static int find_folder(const char *path, char folder[PATH_MAX + 1], struct error *err)
{
	char given[PATH_MAX];

	if (realpath(path, folder)) {
		strrchr(folder, '/')[1] = '\0';
		return 0;
	}
	split_path(path, given);
	if (!realpath(given, folder))
		return fail_errno(err, "cannot find the folder of %s", path);
	if (folder[1])
		memcpy(folder + strlen(folder), "/", 2);
	return 0;
}

static bool is_beside(const char *url, const char *other)
{
	size_t length = strrchr(url, '/') + 1 - url;

	return !strncmp(url, other, length) && !strchr(other + length, '/');
}

/* A parent that was a URL may have been put beside the diff. There it shares the diff's access. */
static int parent_path(struct snapshot *child, const struct buffer *link, char path[PATH_BYTES],
		       struct error *err)
{
	const char *own = child->bytes->location, *relative;
	char stored[PATH_MAX] = "", name[PATH_MAX], folder[PATH_MAX + 1];

	if (link->size_bytes > SNAPSHOT_ID_BYTES)
		memcpy(stored, link->data + SNAPSHOT_ID_BYTES,
		       link->size_bytes - SNAPSHOT_ID_BYTES);
	/* It ends up in messages, so it must be fit for a terminal. */
	if (!*stored || strlen(stored) != link->size_bytes - SNAPSHOT_ID_BYTES ||
	    !text_is_printable(stored, sizeof(stored)))
		return fail_damaged(err, child, "the link to its parent");
	if (child->bytes->parent_location) {
		snprintf(path, PATH_BYTES, "%s", child->bytes->parent_location);
		return 0;
	}
	relative = url_is_remote(stored) ? name : stored;
	if (relative == name)
		url_file_name(stored, name);
	if (url_is_remote(own)) {
		if (url_join(own, relative, path, err))
			return -1;
	} else {
		if (find_folder(own, folder, err))
			return -1;
		snprintf(path, PATH_BYTES, "%s%s", folder, relative);
	}
	if (relative != stored &&
	    (url_is_remote(own) ? !is_beside(stored, child->bytes->name) : access(path, F_OK)))
		stpcpy(path, stored);
	return 0;
}

/* The start of a file is looked at only if its end is not that of a plain snapshot. */
static struct snapshot *open_file(struct byte_source *bytes, struct snapshot *top,
				  struct error *err)
{
	struct snapshot *snapshot = snapshot_open_layer(bytes_share(bytes), top, err);

	if (snapshot && bytes->pin.is_set && snapshot_pin(snapshot, &bytes->pin.digest, err)) {
		snapshot_close(snapshot);
		snapshot = NULL;
	}
	/* Nothing vouches for a wrapper, so bytes that come with a pin may have none. */
	if (snapshot || err->code != EINVAL || bytes->pin.is_set) {
		bytes_close(bytes);
		return snapshot;
	}
	bytes = libvirt_image_unwrap(bytes, err);
	snapshot = bytes ? snapshot_open_layer(bytes, top, err) : NULL;
	if (snapshot)
		snapshot->wrapped = true;
	return snapshot;
}

static bool is_parent(const struct snapshot *child, const struct snapshot *other)
{
	return !memcmp(other->footer.ram_id, child->parent_id, SNAPSHOT_ID_BYTES) &&
	       other->footer.page_count == child->footer.page_count;
}

/* The files that were named as parents, until each finds its child. */
struct candidates {
	struct snapshot *list[MAX_CHAIN_LENGTH];
	size_t count;
	struct byte_source *const
		*in_order; /* unless NULL, the next one of chain_options.ancestors */
};

static int open_candidates(struct candidates *candidates, const struct chain_options *options,
			   struct snapshot *top, struct error *err)
{
	if (options->parent_count >= MAX_CHAIN_LENGTH)
		return fail(err, E2BIG, "a diff has at most %d ancestors; give fewer parents",
			    MAX_CHAIN_LENGTH - 1);
	for (; candidates->count < options->parent_count; candidates->count++) {
		struct byte_source *bytes = bytes_open(options->parents[candidates->count], err);

		candidates->list[candidates->count] = bytes ? open_file(bytes, top, err) : NULL;
		if (!candidates->list[candidates->count])
			return -1;
	}
	return 0;
}

static int open_linked(struct snapshot *child, const char *path, struct error *err)
{
	struct byte_source *bytes = bytes_open(path, err);
	struct snapshot *parent;

	if (!bytes && err->code == ENOENT)
		return fail(
			err, ENOENT,
			"%s is a diff, and its parent %s is missing; put that back, or say where it is with --parent",
			child->bytes->name, child->parent_path);
	parent = bytes ? open_file(bytes, child->top, err) : NULL;
	if (!parent)
		return -1;
	if (is_parent(child, parent)) {
		child->parent = parent;
		return 0;
	}
	snapshot_close(parent);
	return fail(
		err, EINVAL,
		"%s is a diff of another snapshot than %s is now; put the right parent there, or name it with --parent",
		child->bytes->name, child->parent_path);
}

static int read_link(struct snapshot *child, char path[PATH_BYTES], struct error *err)
{
	struct buffer link = { 0 };
	char name[PATH_BYTES];
	int result = snapshot_read_section(child, SECTION_PARENT, SNAPSHOT_ID_BYTES + PATH_MAX - 1,
					   &link, err);

	if (!result)
		result = parent_path(child, &link, path, err);
	if (!result)
		memcpy(child->parent_id, link.data, SNAPSHOT_ID_BYTES);
	buffer_free(&link);
	if (result)
		return -1;
	/* It ends up in messages, which must not have a URL's secrets. */
	if (url_is_remote(path))
		url_name(path, name);
	child->parent_path = strdup(url_is_remote(path) ? name : path);
	return child->parent_path ? 0 : fail_errno(err, "cannot keep the name of a parent");
}

static int read_parent_id(struct snapshot *child, struct error *err)
{
	struct buffer link = { 0 };
	int result = snapshot_read_section(child, SECTION_PARENT, SNAPSHOT_ID_BYTES + PATH_MAX - 1,
					   &link, err);

	if (!result && link.size_bytes < SNAPSHOT_ID_BYTES)
		result = fail_damaged(err, child, "the link to its parent");
	if (!result)
		memcpy(child->parent_id, link.data, SNAPSHOT_ID_BYTES);
	buffer_free(&link);
	return result;
}

/* Takes over the parent, even on failure. */
static int adopt_parent(struct snapshot *child, struct snapshot *parent, struct error *err)
{
	child->parent = parent;
	if (read_parent_id(child, err))
		return -1;
	if (!is_parent(child, parent))
		return fail(err, EINVAL, "%s is not the parent of %s", parent->bytes->name,
			    child->bytes->name);
	return 0;
}

static int open_given(struct snapshot *child, struct byte_source *bytes, struct error *err)
{
	struct snapshot *parent;

	if (!bytes)
		return fail(err, ENOENT, "%s is a diff, and came without its parent",
			    child->bytes->name);
	parent = open_file(bytes_share(bytes), child->top, err);
	return parent ? adopt_parent(child, parent, err) : -1;
}

static int open_parent(struct snapshot *child, struct candidates *candidates, struct error *err)
{
	char path[PATH_BYTES];

	if (candidates->in_order)
		return open_given(child, *candidates->in_order++, err);
	if (read_link(child, path, err))
		return -1;
	for (size_t i = 0; i < candidates->count; i++) {
		if (is_parent(child, candidates->list[i])) {
			child->parent = candidates->list[i];
			candidates->list[i] = candidates->list[--candidates->count];
			return 0;
		}
	}
	return open_linked(child, path, err);
}

static int refuse_length(const char *name, struct error *err)
{
	return fail(err, ELOOP,
		    "a chain may have at most %d snapshots; flatten %s with 'thaw pack'",
		    MAX_CHAIN_LENGTH, name);
}

/* A file gets the same key as a parent that it has when it is opened by itself. */
static void join_sources(struct snapshot *top)
{
	for (struct snapshot *layer = top; layer && layer->parent; layer = layer->parent) {
		layer->pages.parent = &layer->parent->pages;
		for (const struct snapshot *older = layer->parent; older; older = older->parent)
			layer->pages.key = checksum_of(layer->pages.key, older->pages.key);
	}
}

static int open_ancestors(struct snapshot *top, struct candidates *candidates, struct error *gap,
			  struct error *err)
{
	struct snapshot *layer = top;

	for (unsigned int length = 1; layer->footer.required_features & FEATURE_PARENT; length++) {
		if (length == MAX_CHAIN_LENGTH)
			return refuse_length(layer->bytes->name, err);
		if (open_parent(layer, candidates, err)) {
			if (!gap || !layer->parent_path)
				return -1;
			*gap = *err;
			return 0;
		}
		if (layer->pages.pin && snapshot_pin(layer->parent, &layer->seal.parent, err))
			return -1;
		layer = layer->parent;
	}
	if (candidates->count)
		return fail(err, EINVAL, "%s is no parent of %s; leave out that --parent",
			    candidates->list[0]->bytes->name, top->bytes->name);
	return 0;
}

struct snapshot *snapshot_open_bytes(struct byte_source *bytes, const struct chain_options *options,
				     struct error *err)
{
	static const struct chain_options defaults;
	struct snapshot *top = open_file(bytes, NULL, err);
	struct candidates candidates = { 0 };
	bool failed;

	if (!top)
		return NULL;
	options = options ?: &defaults;
	candidates.in_order = options->ancestors;
	failed = (options->pin.is_set && snapshot_pin(top, &options->pin.digest, err)) ||
		 open_candidates(&candidates, options, top, err) ||
		 open_ancestors(top, &candidates, options->gap, err);
	while (candidates.count)
		snapshot_close(candidates.list[--candidates.count]);
	if (failed) {
		snapshot_close(top);
		return NULL;
	}
	join_sources(top);
	return top;
}

struct snapshot *snapshot_open_over(struct byte_source *bytes, struct snapshot *parent,
				    struct error *err)
{
	struct snapshot *diff = snapshot_open_layer(bytes, NULL, err);

	if (!diff) {
		snapshot_close(parent);
		return NULL;
	}
	if (adopt_parent(diff, parent, err)) {
		snapshot_close(diff);
		return NULL;
	}
	diff->pages.parent = &parent->pages;
	return diff;
}

struct snapshot *snapshot_open_with(const char *path, const struct chain_options *options,
				    struct error *err)
{
	struct byte_source *bytes = bytes_open(path, err);

	return bytes ? snapshot_open_bytes(bytes, options, err) : NULL;
}

struct snapshot *snapshot_open(const char *path, struct error *err)
{
	return snapshot_open_with(path, NULL, err);
}

struct parent_facts snapshot_as_parent(const struct snapshot *snapshot)
{
	struct parent_facts facts = { .name = snapshot->bytes->name };

	memcpy(facts.ram_id, snapshot->footer.ram_id, SNAPSHOT_ID_BYTES);
	for (; snapshot; snapshot = snapshot->parent)
		facts.chain_length++;
	return facts;
}

static int link_to_url(const char *url, struct buffer *link, struct error *err)
{
	if (!text_is_printable(url, PATH_MAX))
		return fail(err, EINVAL,
			    "the parent's URL is too long, or has a control character; rename it");
	return buffer_append(link, url, strlen(url), err);
}

int snapshot_make_link(struct parent_facts parent, const char *path, struct buffer *link,
		       struct error *err)
{
	char folder[PATH_MAX + 1], target[PATH_MAX];
	size_t shared = 0;

	if (parent.chain_length == MAX_CHAIN_LENGTH)
		return refuse_length(parent.name, err);
	if (buffer_append(link, parent.ram_id, SNAPSHOT_ID_BYTES, err))
		return -1;
	if (url_is_remote(parent.name))
		return link_to_url(parent.name, link, err);
	if (!realpath(parent.name, target))
		return fail_errno(err, "cannot find %s", parent.name);
	if (find_folder(path, folder, err))
		return -1;

	for (size_t i = 0; folder[i] && folder[i] == target[i]; i++)
		shared = folder[i] == '/' ? i + 1 : shared;
	for (const char *c = folder + shared; *c; c++) {
		if (*c == '/' && buffer_append(link, "../", 3, err))
			return -1;
	}
	for (const char *c = target + shared; *c; c++) {
		if (iscntrl((unsigned char)*c))
			return fail(err, EINVAL,
				    "the parent's path has a control character; rename it");
	}
	return buffer_append(link, target + shared, strlen(target + shared), err);
}

int snapshot_list_files(const struct snapshot *snapshot, struct buffer *in_use, struct error *err)
{
	for (; snapshot; snapshot = snapshot->parent) {
		if (in_use_add(in_use, snapshot->bytes->name,
			       snapshot == snapshot->top ?
				       "the snapshot that is being read" :
				       "a parent of the snapshot that is being read",
			       err))
			return -1;
	}
	return 0;
}

int snapshot_check_output(const struct snapshot *snapshot, const char *output, struct error *err)
{
	struct buffer files = { 0 };
	bool failed =
		snapshot_list_files(snapshot, &files, err) || in_use_check(&files, output, err);

	buffer_free(&files);
	return failed ? -1 : 0;
}
