/*
 * Two of libarchive's readers work in a row: the first uncompresses, and the second parses. So we
 * see the bytes in between, whose digest an image's configuration gives.
 */
#include "vmm/build/image/stream.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "vmm/build/image/tree.h"

#define TAR_BLOCK_BYTES 512
#define READ_BYTES	(128 * KIB)

/* With room for the headers of the most files that a tree takes. */
#define MAX_TAR_BYTES (2 * MAX_DATA_BYTES)

struct stream {
	const struct tar *tar;
	const struct progress *progress;
	struct archive *unpacker, *parser;
	struct blob_check stored, plain;
	uint64_t stored_bytes, plain_bytes; /* so far */
	uint64_t data_end;		    /* of the last entry */
	bool has_ended, is_padded;
	struct error failure; /* has a code once a callback has failed */
	uint8_t buffer[READ_BYTES];
};

static int fail_in(struct stream *stream, struct archive *reader, struct error *err)
{
	if (stream->failure.code) {
		*err = stream->failure;
		return -1;
	}
	return fail(err, EBADMSG,
		    "cannot read all of %s (%s); it must be a whole tar file, so save it again",
		    stream->tar->name,
		    show(lib.archive_error_string(reader) ?: "it is damaged").text);
}

static la_ssize_t read_stored(struct archive *reader, void *context, const void **data)
{
	struct stream *stream = context;
	const struct blob *blob = &stream->tar->blob;
	ssize_t got = pread(blob->fd, stream->buffer,
			    MIN(blob->size_bytes - stream->stored_bytes, READ_BYTES),
			    blob->offset + stream->stored_bytes);

	if (got < 0)
		return fail_errno(&stream->failure, "cannot read %s", stream->tar->name);
	if (got && progress_report(stream->progress, stream->stored_bytes, blob->size_bytes,
				   &stream->failure))
		return -1;
	blob_check_add(&stream->stored, stream->buffer, got);
	stream->stored_bytes += got;
	*data = stream->buffer;
	return got;
}

static ssize_t read_plain(struct stream *stream, const void **data)
{
	size_t size_bytes = 0;
	la_int64_t offset;

	while (!stream->has_ended && !size_bytes) {
		int status =
			lib.archive_read_data_block(stream->unpacker, data, &size_bytes, &offset);

		if (status < ARCHIVE_OK)
			return fail_in(stream, stream->unpacker, &stream->failure);
		stream->has_ended = status == ARCHIVE_EOF;
	}
	if (stream->has_ended)
		return 0;
	stream->plain_bytes += size_bytes;
	if (stream->plain_bytes > MAX_TAR_BYTES)
		return fail(&stream->failure, EFBIG,
			    "%s unpacks to over 512 GiB; do not trust that image",
			    stream->tar->name);
	blob_check_add(&stream->plain, *data, size_bytes);
	return (ssize_t)size_bytes;
}

/* A layer may end right after the bytes of its last file. Its digest shows that none is missing. */
static la_ssize_t read_padded(struct archive *reader, void *context, const void **data)
{
	static const uint8_t zeros[TAR_BLOCK_BYTES];
	struct stream *stream = context;
	ssize_t got = read_plain(stream, data);

	if (got || stream->is_padded || !stream->tar->diff_id)
		return got;
	stream->is_padded = true;
	*data = zeros;
	return (la_ssize_t)(-stream->plain_bytes % TAR_BLOCK_BYTES);
}

static int open_unpacker(struct stream *stream, struct error *err)
{
	struct archive *reader = stream->unpacker = lib.archive_read_new();
	struct archive_entry *entry;
	int status;

	if (!reader)
		return fail(err, ENOMEM, "libarchive is out of memory; free some");
	lib.archive_read_support_filter_gzip(reader);
	lib.archive_read_support_filter_zstd(reader);
	lib.archive_read_support_filter_xz(reader);
	lib.archive_read_support_filter_bzip2(reader);
	lib.archive_read_support_filter_lz4(reader);
	lib.archive_read_support_format_empty(reader);
	lib.archive_read_support_format_raw(reader);
	status = lib.archive_read_open(reader, stream, NULL, read_stored, NULL);
	if (status == ARCHIVE_OK)
		status = lib.archive_read_next_header(reader, &entry);
	stream->has_ended = status != ARCHIVE_OK;
	return status < ARCHIVE_OK ? fail_in(stream, reader, err) : 0;
}

static int open_parser(struct stream *stream, struct error *err)
{
	struct archive *reader = stream->parser = lib.archive_read_new();

	if (!reader)
		return fail(err, ENOMEM, "libarchive is out of memory; free some");
	lib.archive_read_support_format_empty(reader);
	lib.archive_read_support_format_tar(reader);
	if (lib.archive_read_open(reader, stream, NULL, read_padded, NULL))
		return fail_in(stream, reader, err);
	return 0;
}

struct stream *stream_open(const struct tar *tar, bool checks_digests,
			   const struct progress *progress, struct error *err)
{
	/* One that is stored uncompressed has the same digest twice. */
	bool differ = tar->digest && strcmp(tar->digest, tar->diff_id ?: "") != 0;
	struct stream *stream = allocate(sizeof(*stream), err);

	if (!stream)
		return NULL;
	stream->tar = tar;
	stream->progress = progress;
	if (blob_check_start(&stream->stored, checks_digests && differ ? tar->digest : NULL, err) ||
	    blob_check_start(&stream->plain, checks_digests ? tar->diff_id : NULL, err)) {
		stream_close(stream);
		return NULL;
	}
	return stream;
}

void stream_close(struct stream *stream)
{
	if (!stream)
		return;
	lib.archive_read_free(stream->parser);
	lib.archive_read_free(stream->unpacker);
	blob_check_end(&stream->stored);
	blob_check_end(&stream->plain);
	free(stream);
}

/* In the C locale libarchive keeps each name as it is, and warns of those that are not ASCII. */
static bool is_harmless(struct archive *reader, int status)
{
	return status == ARCHIVE_WARN &&
	       strstr(lib.archive_error_string(reader) ?: "", "can't be converted");
}

int stream_next(struct stream *stream, struct archive_entry **entry, struct error *err)
{
	int status;

	if (!stream->parser && (open_unpacker(stream, err) || open_parser(stream, err)))
		return -1;
	status = lib.archive_read_next_header(stream->parser, entry);
	if (status != ARCHIVE_OK && status != ARCHIVE_EOF && !is_harmless(stream->parser, status))
		return fail_in(stream, stream->parser, err);
	if (stream->data_end > stream->plain_bytes)
		return fail(err, EBADMSG, "%s ends in the middle of a file; save it again",
			    stream->tar->name);
	if (status == ARCHIVE_EOF)
		return 0;
	if (!lib.archive_entry_sparse_reset(*entry))
		stream->data_end = stream_offset(stream) + lib.archive_entry_size(*entry);
	return 1;
}

uint64_t stream_offset(const struct stream *stream)
{
	return lib.archive_filter_bytes(stream->parser, 0);
}

int stream_read(struct stream *stream, const void **data, size_t *size_bytes, uint64_t *offset,
		struct error *err)
{
	la_int64_t at = 0;
	int status = lib.archive_read_data_block(stream->parser, data, size_bytes, &at);

	*offset = at;
	if (status != ARCHIVE_OK && status != ARCHIVE_EOF)
		return fail_in(stream, stream->parser, err);
	return status == ARCHIVE_OK;
}

int stream_finish(struct stream *stream, bool failed, struct error *err)
{
	const void *data;

	while (stream->plain.handle && stream->unpacker && !stream->failure.code &&
	       read_plain(stream, &data) > 0)
		;
	while (stream->stored.handle && read_stored(NULL, stream, &data) > 0)
		;
	if (stream->failure.code && stream->failure.code != EBADMSG)
		return fail_in(stream, NULL, err);
	if (!blob_check_end(&stream->stored) || !blob_check_end(&stream->plain))
		return fail(err, EBADMSG, "%s does not match its digest; save it again",
			    stream->tar->name);
	if (stream->failure.code)
		return fail_in(stream, NULL, err);
	return failed ? -1 : 0;
}

static int copy_plain(struct stream *stream, int fd, struct error *err)
{
	const void *data;
	ssize_t got;

	while ((got = read_plain(stream, &data)) > 0) {
		if (!write_all_at(fd, data, got, stream->plain_bytes - got))
			return fail_errno(err, "cannot uncompress %s into %s, which TMPDIR sets",
					  stream->tar->name, temporary_folder());
	}
	return got ? fail_in(stream, NULL, err) : 0;
}

int stream_uncompress(struct tar *tar, struct error *err)
{
	struct stream *stream = stream_open(tar, false, NULL, err);
	int result = stream ? open_unpacker(stream, err) : -1, fd;

	if (!result && lib.archive_filter_count(stream->unpacker) > 1) {
		fd = temporary_file(err);
		result = fd < 0 ? -1 : copy_plain(stream, fd, err);
		close(tar->blob.fd);
		tar->blob = (struct blob){ fd, .size_bytes = stream->plain_bytes };
	}
	stream_close(stream);
	return result;
}
