/* The public interface of <thaw/snapshot.h>. */
#include "snapshot-format/library/api.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "snapshot-format/base/version.h"
#include "snapshot-format/pages/raw.h"
#include "snapshot-format/read/survey.h"
#include "snapshot-format/write/pack.h"

static_assert(sizeof(struct thaw_error) == sizeof(struct error), "");
static_assert((int)THAW_COMPRESSION_ZSTD == (int)COMPRESSION_ZSTD, "");

int api_result(int result, const struct error *err, struct thaw_error *error)
{
	if (result && error)
		memcpy(error, err, sizeof(*error));
	return result;
}

const char *thaw_version(void)
{
	return THAW_VERSION;
}

static struct thaw_snapshot *wrap(struct snapshot *file, struct page_source *raw, struct error *err,
				  struct thaw_error *error)
{
	struct page_source *pages = file ? &file->pages : raw;
	struct thaw_snapshot *snapshot = pages ? allocate(sizeof(*snapshot), err) : NULL;

	if (snapshot)
		*snapshot = (struct thaw_snapshot){ pages, file };
	else
		page_source_put(pages);
	api_result(!snapshot, err, error);
	return snapshot;
}

struct thaw_snapshot *thaw_snapshot_open(const char *path, struct thaw_error *error)
{
	struct error err;

	return wrap(snapshot_open(path, &err), NULL, &err, error);
}

struct thaw_snapshot *thaw_snapshot_open_fd(int fd, uint64_t offset, struct thaw_error *error)
{
	struct byte_source *bytes = NULL;
	struct error err;
	char name[32];
	int own;

	/* Opened anew, so that our seeks do not move the caller's position. */
	snprintf(name, sizeof(name), "/proc/self/fd/%d", fd);
	own = open(name, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
	if (own < 0)
		own = fcntl(fd, F_DUPFD_CLOEXEC, 0);
	if (own < 0)
		error_set_errno(&err, "cannot use descriptor %d", fd);
	else
		bytes = bytes_from_fd(own, offset, name, &err);
	return wrap(bytes ? snapshot_open_bytes(bytes, NULL, &err) : NULL, NULL, &err, error);
}

struct thaw_snapshot *thaw_snapshot_open_raw(const char *path, struct thaw_error *error)
{
	struct error err;

	return wrap(NULL, raw_open(path, &err), &err, error);
}

void thaw_snapshot_close(struct thaw_snapshot *snapshot)
{
	if (snapshot)
		page_source_put(snapshot->pages);
	free(snapshot);
}

uint64_t thaw_snapshot_page_count(const struct thaw_snapshot *snapshot)
{
	return snapshot->pages->page_count;
}

static int copy_pages(struct page_reader *reader, uint8_t *to, uint64_t first_page,
		      uint64_t end_page, struct error *err)
{
	for_each_window(window, first_page, end_page) {
		uint64_t want = window_mask(window, first_page, end_page);
		struct window_pages pages;

		if (page_reader_read(reader, window, want, &pages, err))
			return -1;
		if (pages.bad)
			return fail(err, pages.damaged ? EBADMSG : EHWPOISON,
				    "page %" PRIu64 " of %s is %s",
				    window * WINDOW_PAGES + mask_first(pages.damaged ?: pages.bad),
				    reader->source->name,
				    pages.damaged ? "damaged; use another copy" : "marked bad");
		to = window_pages_copy(&pages, want, to);
	}
	return 0;
}

int thaw_snapshot_read(struct thaw_snapshot *snapshot, void *buffer, uint64_t first_page,
		       uint64_t page_count, struct thaw_error *error)
{
	struct page_reader *reader = NULL;
	struct error err;
	int result;

	if (range_fits(first_page, page_count, snapshot->pages->page_count))
		reader = page_reader_open(snapshot->pages, &err);
	else
		error_set(&err, ERANGE, "%s has only %" PRIu64 " pages", snapshot->pages->name,
			  snapshot->pages->page_count);
	result =
		reader ? copy_pages(reader, buffer, first_page, first_page + page_count, &err) : -1;
	page_reader_close(reader);
	return api_result(result, &err, error);
}

static int verify_part(struct snapshot *part, struct error *err)
{
	struct survey survey;
	struct hot_set hot;
	int result = snapshot_read_hot_set(part, &hot, err);

	if (!result)
		result = survey_everything(part, NULL, &survey, err);

	hot_set_free(&hot);
	if (result)
		return -1;
	if (survey.damaged.page_count || survey.flaw)
		result = fail_damaged(err, part,
				      survey.damaged.page_count ? "its pages" : survey.flaw);
	survey_free(&survey);
	return result;
}

int thaw_snapshot_verify(struct thaw_snapshot *snapshot, struct thaw_error *error)
{
	struct error err;
	int result = snapshot->file ?
			     survey_each_part(snapshot->file, verify_part, &err) :
			     fail(&err, ENOTSUP, "%s is a raw image, which has no checksums",
				  snapshot->pages->name);

	return api_result(result, &err, error);
}

static int write_file(const char *path, struct snapshot_spec *spec,
		      enum thaw_compression compression, struct error *err)
{
	struct snapshot_totals totals;

	if (compression > THAW_COMPRESSION_ZSTD)
		return fail(err, EINVAL, "%d is no kind of compression", compression);
	spec->compression = (enum compression)compression;
	return snapshot_write_file(path, spec, &totals, err);
}

int thaw_snapshot_write(const char *path, const void *memory, uint64_t page_count,
			enum thaw_compression compression, struct thaw_error *error)
{
	struct error err;
	struct byte_source *bytes =
		bytes_from_memory(memory, MIN(page_count, MAX_PAGES + 1) * PAGE_BYTES, &err);
	struct snapshot_spec spec = { .pages = bytes ? raw_open_bytes(bytes, &err) : NULL };
	int result = spec.pages ? write_file(path, &spec, compression, &err) : -1;

	page_source_put(spec.pages);
	return api_result(result, &err, error);
}

int thaw_snapshot_pack(struct thaw_snapshot *snapshot, const char *path, const char *const *traces,
		       size_t trace_count, enum thaw_compression compression,
		       struct thaw_error *error)
{
	struct snapshot_spec spec = { .pages = snapshot->pages };
	struct error err;
	int result = pack_prepare(&spec, snapshot->file, path, traces, trace_count, &err);

	if (!result)
		result = write_file(path, &spec, compression, &err);

	pack_free(&spec);
	return api_result(result, &err, error);
}
