/* A part of another byte source. */
#include <stdlib.h>
#include <string.h>

#include "snapshot-format/base/checksum.h"
#include "snapshot-format/storage/bytes.h"

struct slice {
	struct byte_source source;
	struct byte_source *whole;
	uint64_t offset;
	char name[];
};

static struct slice *to_slice(struct byte_source *source)
{
	return container_of(source, struct slice, source);
}

static int slice_read(struct byte_source *source, void *data, size_t size_bytes, uint64_t offset,
		      struct error *err)
{
	return bytes_read(to_slice(source)->whole, data, size_bytes,
			  to_slice(source)->offset + offset, err);
}

static int slice_read_again(struct byte_source *source, void *data, size_t size_bytes,
			    uint64_t offset, struct error *err)
{
	return bytes_read_again(to_slice(source)->whole, data, size_bytes,
				to_slice(source)->offset + offset, err);
}

static void slice_abandon(struct byte_source *source)
{
	bytes_abandon(to_slice(source)->whole);
}

static void slice_will_need(struct byte_source *source, uint64_t offset, uint64_t size_bytes)
{
	struct slice *slice = to_slice(source);

	bytes_will_need(slice->whole, slice->offset + offset, size_bytes);
}

static void slice_close(struct byte_source *source)
{
	bytes_close(to_slice(source)->whole);
	free(to_slice(source));
}

static const struct byte_source_ops slice_ops = {
	.read = slice_read,
	.read_again = slice_read_again,
	.abandon = slice_abandon,
	.will_need = slice_will_need,
	.close = slice_close,
};

struct byte_source *bytes_slice(struct byte_source *whole, uint64_t offset, uint64_t size_bytes,
				const char *name, struct error *err)
{
	size_t name_bytes = strlen(name) + 1;
	struct slice *slice = allocate(sizeof(*slice) + name_bytes, err);

	if (!slice)
		return NULL;
	slice->source.ops = &slice_ops;
	slice->source.name = memcpy(slice->name, name, name_bytes);
	slice->source.size_bytes = size_bytes;
	slice->source.location = whole->location;
	slice->source.key = checksum_of(whole->key, offset);
	slice->whole = bytes_share(whole);
	slice->offset = offset;
	return &slice->source;
}
