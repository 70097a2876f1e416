/* One file of a snapshot in a registry, as a byte source: its blobs, one after another. */
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "snapshot-format/base/checksum.h"
#include "snapshot-format/storage/artifact.h"
#include "snapshot-format/storage/bytes.h"
#include "snapshot-format/storage/document.h"
#include "snapshot-format/storage/repository.h"

struct joined {
	struct byte_source source;
	struct reference_text location, parent_location;
	size_t count;
	struct byte_source *parts[];
};

static struct joined *to_joined(struct byte_source *source)
{
	return container_of(source, struct joined, source);
}

/* Returns the part that an offset is in, makes that the part's own, and cuts the size down to fit.
 */
static struct byte_source *find_part(struct byte_source *source, uint64_t *offset,
				     uint64_t *size_bytes)
{
	struct byte_source **part = to_joined(source)->parts;

	for (; *offset >= (*part)->size_bytes; part++)
		*offset -= (*part)->size_bytes;
	*size_bytes = MIN(*size_bytes, (*part)->size_bytes - *offset);
	return *part;
}

/* Returns what the last read has. */
static int read_parts(struct byte_source *source, uint8_t *data, uint64_t size_bytes,
		      uint64_t offset, bool again, struct error *err)
{
	int result = 0;

	if (!range_fits(offset, size_bytes, source->size_bytes))
		return fail(err, ENODATA, "%s is too short; push it again", source->name);
	for (uint64_t done = 0, piece_bytes; result >= 0 && done < size_bytes;
	     done += piece_bytes) {
		uint64_t at = offset + done;
		struct byte_source *part;

		piece_bytes = size_bytes - done;
		part = find_part(source, &at, &piece_bytes);
		result = (again ? bytes_read_again : bytes_read)(part, data + done, piece_bytes, at,
								 err);
	}
	return result;
}

static int joined_read(struct byte_source *source, void *data, size_t size_bytes, uint64_t offset,
		       struct error *err)
{
	return read_parts(source, data, size_bytes, offset, false, err);
}

static int joined_read_again(struct byte_source *source, void *data, size_t size_bytes,
			     uint64_t offset, struct error *err)
{
	return read_parts(source, data, size_bytes, offset, true, err);
}

static void joined_will_need(struct byte_source *source, uint64_t offset, uint64_t size_bytes)
{
	for (uint64_t done = 0, piece_bytes;
	     done < size_bytes && offset + done < source->size_bytes; done += piece_bytes) {
		uint64_t at = offset + done;
		struct byte_source *part;

		piece_bytes = size_bytes - done;
		part = find_part(source, &at, &piece_bytes);
		bytes_will_need(part, at, piece_bytes);
	}
}

static void joined_abandon(struct byte_source *source)
{
	for (size_t i = 0; i < to_joined(source)->count; i++)
		bytes_abandon(to_joined(source)->parts[i]);
}

static void joined_close(struct byte_source *source)
{
	for (size_t i = 0; i < to_joined(source)->count; i++)
		bytes_close(to_joined(source)->parts[i]);
	free(to_joined(source));
}

static const struct byte_source_ops joined_ops = {
	.read = joined_read,
	.read_again = joined_read_again,
	.will_need = joined_will_need,
	.abandon = joined_abandon,
	.close = joined_close,
};

struct download {
	struct http_call call;
	int fd;
	uint64_t size_bytes;
};

static int take_bytes(struct http_call *call, const void *data, size_t size_bytes, uint64_t offset,
		      struct error *err)
{
	const struct download *download = container_of(call, struct download, call);

	if (!range_fits(offset, size_bytes, download->size_bytes))
		return fail(err, EBADMSG,
			    "the registry sent more than its manifest says; use another");
	if (!write_all_at(download->fd, data, size_bytes, offset))
		return fail_errno(err, "cannot keep a download in TMPDIR or /var/tmp");
	return 0;
}

/* The snapshot's pin checks what is read of it. */
static struct byte_source *download_part(struct repository *repository,
					 const struct reference *reference, const char *rest,
					 uint64_t size_bytes, struct error *err)
{
	struct download download = { { "GET", .take = take_bytes },
				     temporary_file(err),
				     size_bytes };
	int result = download.fd < 0 ? -1 : repository_call(repository, rest, &download.call, err);

	if (!result && download.call.status != 200)
		result = repository_refuse(reference, "read", &download.call, err);
	buffer_free(&download.call.answer);
	if (!result)
		return bytes_from_fd(download.fd, 0, reference_format(reference).text, err);
	close_if_open(download.fd);
	return NULL;
}

static int add_part(struct joined *joined, struct repository *repository,
		    const struct reference *reference, const struct artifact_part *part,
		    struct error *err)
{
	char rest[128], url[URL_BYTES];
	struct byte_source *bytes = NULL;

	snprintf(rest, sizeof(rest), "blobs/%s", digest_format(&part->blob).text);
	repository_url(repository, rest, url);
	if (!joined->source.was_downloaded)
		bytes = bytes_from_url(url, repository_login(repository), err);
	joined->source.was_downloaded |= !bytes && err->code == ENOTSUP;
	if (joined->source.was_downloaded)
		bytes = download_part(repository, reference, rest, part->size_bytes, err);
	if (!bytes)
		return -1;
	joined->parts[joined->count++] = bytes;
	joined->source.size_bytes += bytes->size_bytes;
	joined->source.key = checksum_of(joined->source.key, checksum(url, strlen(url)));
	if (bytes->size_bytes != part->size_bytes)
		return fail(err, EBADMSG,
			    "a blob of %s has another size than its manifest says; push it again",
			    joined->source.name);
	return 0;
}

static struct byte_source *join(struct repository *repository, struct reference reference,
				const struct artifact_part *parts, size_t count, bool has_parent,
				struct error *err)
{
	struct joined *joined =
		allocate(sizeof(*joined) + count * sizeof(struct byte_source *), err);

	if (!joined)
		return NULL;
	joined->location = reference_format(&reference);
	joined->source = (struct byte_source){
		.ops = &joined_ops,
		.name = joined->location.text,
		.location = joined->location.text,
		.hole_unit_bytes = 4096,
		.pin = { true, parts->file },
		.parent_location = has_parent ? joined->parent_location.text : NULL,
	};
	for (size_t i = 0; i < count; i++) {
		if (add_part(joined, repository, &reference, &parts[i], err)) {
			joined_close(&joined->source);
			return NULL;
		}
	}
	reference.ancestor++;
	joined->parent_location = reference_format(&reference);
	return &joined->source;
}

/* Returns how many there are, or -1. */
static ssize_t list_parts(struct json_object *manifest, const char *name,
			  struct artifact_part *parts, struct error *err)
{
	const char *type = document_text(document_member(manifest, "config"), "mediaType");
	struct json_object *layers = document_member(manifest, "layers"), *layer;
	size_t count = 0;

	if (document_member(manifest, "manifests") || strstr(type, ".image."))
		return fail(
			err, EINVAL,
			"%s is a container image, and no snapshot; make one of it with 'thaw build'",
			name);
	if (strcmp(type, ARTIFACT_CONFIG_TYPE) != 0)
		return fail(err, EINVAL,
			    "%s is not a snapshot that this thaw knows; check the reference", name);
	for (; (layer = document_item(layers, count)); count++) {
		struct artifact_part *part = &parts[count];

		if (count == MAX_ARTIFACT_PARTS ||
		    !digest_parse(document_text(layer, "digest"), &part->blob) ||
		    !digest_parse(document_text(document_member(layer, "annotations"),
						ARTIFACT_ANNOTATION),
				  &part->file) ||
		    !(part->size_bytes = document_count(layer, "size")))
			return fail(err, EBADMSG, "the manifest of %s is damaged; push it again",
				    name);
	}
	return count;
}

/* The oldest file comes first. */
static struct byte_source *open_file(struct repository *repository,
				     const struct reference *reference,
				     const struct artifact_part *parts, size_t count,
				     struct error *err)
{
	size_t first = count, end = count;

	for (unsigned int i = 0; i <= reference->ancestor; i++) {
		for (end = first;
		     first && digest_equals(&parts[first - 1].file, &parts[end - 1].file);)
			first--;
	}
	if (first < end)
		return join(repository, *reference, parts + first, end - first, first, err);
	error_set(err, ENOENT, "there is no %s; check the reference",
		  reference_format(reference).text);
	return NULL;
}

struct byte_source *bytes_from_registry(const char *location, struct error *err)
{
	struct artifact_part parts[MAX_ARTIFACT_PARTS];
	struct json_object *manifest = NULL;
	struct repository *repository;
	struct reference_text given;
	struct reference reference;
	struct buffer text = { 0 };
	ssize_t count = -1;

	if (reference_parse(&reference, location, err))
		return NULL;
	given = reference_format(&reference);
	repository = repository_get(&reference, false, err);
	if (repository && !repository_read_manifest(repository, &reference, &text, err))
		manifest = document_parse((const char *)text.data, given.text, err);
	if (manifest)
		count = list_parts(manifest, given.text, parts, err);
	document_free(manifest);
	buffer_free(&text);
	return count < 0 ? NULL : open_file(repository, &reference, parts, count, err);
}
