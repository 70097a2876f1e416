/* Memory as a byte source. */
#include <stdlib.h>
#include <string.h>

#include "snapshot-format/storage/bytes.h"

struct memory_source {
	struct byte_source source;
	const uint8_t *memory;
};

static int memory_read(struct byte_source *source, void *data, size_t size_bytes, uint64_t offset,
		       struct error *err)
{
	if (!range_fits(offset, size_bytes, source->size_bytes))
		return fail(err, ENODATA, "cannot read past the end of %s", source->name);
	memcpy(data, container_of(source, struct memory_source, source)->memory + offset,
	       size_bytes);
	return 0;
}

static void memory_close(struct byte_source *source)
{
	free(container_of(source, struct memory_source, source));
}

struct byte_source *bytes_from_memory(const void *memory, size_t size_bytes, struct error *err)
{
	static const struct byte_source_ops ops = {
		.read = memory_read,
		.close = memory_close,
	};
	struct memory_source *own = allocate(sizeof(*own), err);

	if (!own)
		return NULL;
	own->source =
		(struct byte_source){ .ops = &ops, .name = "the memory", .size_bytes = size_bytes };
	own->source.location = own->source.name;
	own->memory = memory;
	return &own->source;
}
