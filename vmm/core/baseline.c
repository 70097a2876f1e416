#include "vmm/core/baseline.h"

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

/* If there is no memory for these, a diff will ask for a whole snapshot first. */
static void set_names(struct baseline *baseline, const char *name, const char *location)
{
	baseline->facts.name = realpath(name, NULL) ?: strdup(name);
	baseline->location = realpath(location, NULL) ?: strdup(location);
}

int baseline_from_snapshot(struct baseline *baseline, const struct snapshot *snapshot,
			   struct error *err)
{
	baseline->facts = snapshot_as_parent(snapshot);
	baseline->pin = (struct pin){ snapshot->pages.pin, snapshot->digest };
	set_names(baseline, snapshot->bytes->name, snapshot->bytes->location);
	if (snapshot->wrapped && !snapshot->parent)
		baseline->stamp = stamp_of(snapshot->bytes->name);
	return snapshot_list_files(snapshot->parent, &baseline->ancestors, err);
}

/* As a restore would, and as far as it goes. Leaves a code in *gap if that is not to its end. */
static struct snapshot *open_chain(const char *location, struct pin pin, struct chain_options moved,
				   struct error *gap, struct error *err)
{
	struct snapshot *chain = snapshot_open_with(
		location, &(struct chain_options){ .gap = gap, .pin = pin }, err);
	struct snapshot *mended;
	struct error ignored;

	if (!chain || !gap->code || !moved.parent_count)
		return chain;
	moved.pin = pin;
	mended = snapshot_open_with(location, &moved, &ignored);
	if (!mended)
		return chain;
	gap->code = 0;
	snapshot_close(chain);
	return mended;
}

/* A server that does not answer has not lost the file. */
static bool is_outage(const char *name, const struct error *cause)
{
	return url_is_remote(name) &&
	       (cause->code == EAGAIN || cause->code == EHOSTUNREACH || cause->code == ETIMEDOUT);
}

static int fail_gone(const char *name, const struct error *cause, struct error *err)
{
	return fail(err, ENOLINK, "%s %s", name,
		    cause->code == ENOENT ? "is missing" :
		    cause->code == EINVAL ? "has been replaced" :
					    "cannot be read");
}

static int check_older(const struct snapshot *chain, const struct error *gap,
		       struct parent_facts *facts, struct buffer *ancestors, struct error *err)
{
	const struct snapshot *oldest = chain;

	while (oldest->parent)
		oldest = oldest->parent;
	if (gap->code)
		return is_outage(oldest->parent_path, gap) ?
			       0 :
			       fail_gone(oldest->parent_path, gap, err);
	/* One of them may have been packed, and then it has fewer. */
	facts->chain_length = snapshot_as_parent(chain).chain_length;
	ancestors->size_bytes = 0;
	return snapshot_list_files(chain->parent, ancestors, err);
}

/* Leaves the chain in the link, if all of it could be opened. */
static int check_chain(const struct baseline *baseline, const struct moves *moves,
		       struct parent_facts *facts, struct diff_link *link, struct error *err)
{
	struct error gap = { 0 }, cause = { .code = EINVAL };
	struct snapshot *chain;
	int result;

	if (!moves->last && baseline->stamp && baseline->stamp == stamp_of(facts->name))
		return 0;
	chain = open_chain(moves->last ?: baseline->location, baseline->pin, moves->older, &gap,
			   &cause);
	if (chain && !memcmp(snapshot_ram_id(chain), facts->ram_id, SNAPSHOT_ID_BYTES))
		result = check_older(chain, &gap, facts, &link->next.ancestors, err);
	else if (chain && moves->last)
		result = fail(
			err, EINVAL,
			"%s is not the guest's last snapshot; name that with --parent, or take a whole one",
			chain->bytes->name);
	else if (chain)
		result = fail_gone(facts->name, &(struct error){ .code = EINVAL }, err);
	else if (moves->last)
		result = fail(err, cause.code, "%s", cause.message);
	else
		result = is_outage(facts->name, &cause) ? 0 : fail_gone(facts->name, &cause, err);
	if (result || gap.code)
		snapshot_close(chain);
	else
		link->parent = link->chain = chain;
	return result;
}

/* The file was opened by its name, and its RAM id may be forged. */
static int add_own(struct snapshot *layer, struct page_set *set, struct error *err)
{
	if (window_count(layer->pages.page_count) != set->window_count)
		return fail_damaged(err, layer, "its size of RAM");
	return layer->pages.ops->find_own(&layer->pages, set, err);
}

/* It passes over files of a like size, so a page is stored again only a few times in all. */
static int shorten(struct diff_link *link, struct parent_facts *facts, struct error *err)
{
	uint64_t passed_bytes = 0;

	if (!link->chain || facts->chain_length < MAX_DEPTH)
		return 0;
	while (link->parent->parent && (facts->chain_length >= MAX_DEPTH ||
					link->parent->footer.total_bytes <= 2 * passed_bytes)) {
		passed_bytes += link->parent->footer.total_bytes;
		if (add_own(link->parent, &link->more, err))
			return -1;
		link->parent = link->parent->parent;
		*facts = snapshot_as_parent(link->parent);
	}
	return 0;
}

int baseline_link(const struct baseline *baseline, const struct moves *moves, const char *path,
		  uint64_t page_count, struct diff_link *link, struct error *err)
{
	struct parent_facts parent = baseline->facts;
	struct baseline *next = &link->next;
	char name[URL_BYTES + 1];

	if (!parent.name && baseline->apart.masks)
		return fail(err, ENOLINK, "is a fork, and no file");
	if (!parent.name || !baseline->location)
		return fail(
			err, ENOENT,
			"a diff needs a parent, and this guest has no snapshot yet; take a whole one first");
	if (buffer_append(&next->ancestors, baseline->ancestors.data,
			  baseline->ancestors.size_bytes, err) ||
	    check_chain(baseline, moves, &parent, link, err))
		return -1;
	parent.name = moves->last ?: parent.name;
	/* A link must not have a URL's secrets. */
	if (moves->last && url_is_remote(moves->last)) {
		url_name(moves->last, name);
		parent.name = name;
	}
	if (in_use_add(&next->ancestors, parent.name, "the parent of this diff", err))
		return -1;
	if (page_set_init(&link->more, page_count, err) || shorten(link, &parent, err))
		return -1;
	link->digest = baseline->pin.is_set ? baseline->pin.digest : (struct digest){ 0 };
	if (link->parent && snapshot_find_digest(link->parent, &link->digest, err))
		return -1;
	page_set_join(&link->more, &baseline->apart);
	next->facts.chain_length = parent.chain_length;
	return snapshot_make_link(parent, path, &link->section, err);
}

void diff_link_free(struct diff_link *link)
{
	buffer_free(&link->section);
	snapshot_close(link->chain);
	page_set_free(&link->more);
	baseline_free(&link->next);
	*link = (struct diff_link){ 0 };
}

static struct snapshot *find_by_id(struct snapshot *layer, const uint8_t *ram_id)
{
	while (layer && memcmp(snapshot_ram_id(layer), ram_id, SNAPSHOT_ID_BYTES) != 0)
		layer = layer->parent;
	return layer;
}

/* A RAM id can be forged, so a pinned snapshot trusts only what has been checked as it has. */
static bool is_in_chain(struct snapshot *chain, const struct snapshot *file)
{
	const struct snapshot *found = find_by_id(chain, snapshot_ram_id(file));

	return found && (!found->pages.pin ||
			 (file->pages.pin && digest_equals(&found->digest, &file->digest)));
}

static int add_until(struct snapshot *layer, const uint8_t *ram_id, struct page_set *set,
		     struct error *err)
{
	for (const struct snapshot *end = find_by_id(layer, ram_id); layer != end;
	     layer = layer->parent) {
		if (add_own(layer, set, err))
			return -1;
	}
	return 0;
}

/* Adds the pages of the diffs of a chain, and gives its oldest file. */
static struct snapshot *add_diffs(struct snapshot *layer, struct page_set *set, struct error *err)
{
	for (; layer->parent; layer = layer->parent) {
		if (add_own(layer, set, err))
			return NULL;
	}
	return layer;
}

/* For chains that share no file. Ours may be NULL, or lack its oldest files. */
static int add_unrelated(struct snapshot *own, struct snapshot *other, struct page_set *set,
			 struct error *err)
{
	struct error ignored;

	if (own && (own->pages.pin || !other->pages.pin)) {
		struct snapshot *ours = add_diffs(own, set, &ignored);
		struct snapshot *theirs = add_diffs(other, set, err);

		if (!theirs)
			return -1;
		if (ours && !(ours->footer.required_features & FEATURE_PARENT) &&
		    !snapshot_find_differences(ours, theirs, set, &ignored))
			return 0;
	}
	page_set_add_range(set, 0, other->pages.page_count);
	return 0;
}

int baseline_find_differences(const struct baseline *baseline, struct chain_options moved,
			      struct snapshot *other, struct page_set *set, struct error *err)
{
	struct error gap = { 0 }, ignored;
	struct snapshot *chain = baseline->location ? open_chain(baseline->location, baseline->pin,
								 moved, &gap, &ignored) :
						      NULL;
	struct snapshot *own = find_by_id(chain, baseline->facts.ram_id), *common = own;
	int result = 0;

	while (common && !is_in_chain(other, common))
		common = common->parent;
	page_set_join(set, &baseline->apart);
	if (!common)
		result = add_unrelated(own, other, set, err);
	else if (add_until(own, snapshot_ram_id(common), set, err) ||
		 add_until(other, snapshot_ram_id(common), set, err))
		result = -1;
	snapshot_close(chain);
	return result;
}

void baseline_advance(struct baseline *baseline, struct diff_link *link, const char *path,
		      const struct snapshot_totals *totals, bool is_pinned)
{
	baseline_free(baseline);
	*baseline = link->next;
	link->next = (struct baseline){ 0 };
	baseline->facts.chain_length++;
	baseline->pin = (struct pin){ is_pinned, totals->digest };
	memcpy(baseline->facts.ram_id, totals->id, SNAPSHOT_ID_BYTES);
	set_names(baseline, path, path);
}

void baseline_free(struct baseline *baseline)
{
	free((char *)baseline->facts.name);
	free(baseline->location);
	buffer_free(&baseline->ancestors);
	page_set_free(&baseline->apart);
	*baseline = (struct baseline){ 0 };
}

const struct baseline *guest_files_baseline(const struct guest_files *files)
{
	return files->latest.facts.chain_length ? &files->latest : &files->origin;
}

void guest_files_reset(struct guest_files *files)
{
	baseline_free(&files->latest);
}

void guest_files_free(struct guest_files *files)
{
	baseline_free(&files->origin);
	baseline_free(&files->latest);
	buffer_free(&files->in_use);
}
