/*
 * A blob goes up in one PATCH, as Docker sends it, since not every registry takes several. If that
 * is cut off it goes on from where the registry says that it has got to, or else starts again.
 */
#include "snapshot-format/write/push.h"

#include <inttypes.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>

#include "snapshot-format/storage/artifact.h"
#include "snapshot-format/storage/object.h"
#include "snapshot-format/storage/repository.h"

#define CONFIG "{}"

#define MAX_FRUITLESS_TRIES 8
#define FIRST_DELAY_MS	    50

struct push {
	struct repository *repository;
	struct reference *reference;
	const struct progress *progress;
	uint64_t done_bytes, total_bytes;
	struct push_totals *totals;
};

struct blob {
	struct push *push;
	struct byte_source *source;
	uint64_t offset, size_bytes;
	struct digest_text digest;

	struct http_call call;
	char location[URL_BYTES]; /* of its upload, or empty */
	uint64_t stored_bytes;	  /* there */
};

static int hash_blob(struct blob *blob, struct error *err)
{
	uint8_t piece[64 * KIB];
	struct hasher hasher;
	struct digest digest;

	hasher_begin(&hasher);
	for (uint64_t done = 0; done < blob->size_bytes; done += sizeof(piece)) {
		size_t size_bytes = MIN(sizeof(piece), blob->size_bytes - done);

		if (bytes_read(blob->source, piece, size_bytes, blob->offset + done, err))
			return -1;
		hasher_add(&hasher, piece, size_bytes);
	}
	digest = hasher_end(&hasher);
	blob->digest = digest_format(&digest);
	return 0;
}

static int give(struct http_call *call, void *data, size_t size_bytes, uint64_t offset,
		struct error *err)
{
	const struct blob *blob = container_of(call, struct blob, call);
	const struct push *push = blob->push;

	offset += blob->stored_bytes;
	if (bytes_read(blob->source, data, size_bytes, blob->offset + offset, err))
		return -1;
	return progress_report(push->progress, MIN(push->done_bytes + offset, push->total_bytes),
			       push->total_bytes, err);
}

static struct http_call *begin_call(struct blob *blob, const char *method)
{
	blob->call = (struct http_call){ method, .give = give, .answer = blob->call.answer };
	return &blob->call;
}

/* One try, unless the token has expired meanwhile. */
static int call_upload(struct blob *blob, const char *url, struct error *err)
{
	struct login *login = repository_login(blob->push->repository);

	if (!url_is_private(url))
		return fail(err, EPROTO,
			    "%s wants the upload without TLS; have its proxy set X-Forwarded-Proto",
			    blob->push->reference->host);
	if (object_call(url, login, &blob->call, true, err) &&
	    (blob->call.status != 401 || object_call(url, login, &blob->call, true, err)))
		return -1;
	if (*blob->call.location)
		stpcpy(blob->location, blob->call.location);
	return 0;
}

/* An upload that the registry has lost, or disagrees with us on, is worth another try. */
static int expect(struct blob *blob, long status, struct error *err)
{
	long got = blob->call.status;

	/* Amazon ECR answers a PATCH with 201. */
	if (got == status || got == 204 || got == 201)
		return 0;
	repository_refuse(blob->push->reference, "push to", &blob->call, err);
	if (*blob->location && (got == 404 || got == 416))
		err->code = EAGAIN;
	return -1;
}

/* A redirect says that it is there too, and its target may refuse a HEAD. */
static int is_there(struct blob *blob, struct error *err)
{
	char rest[128];

	snprintf(rest, sizeof(rest), "blobs/%s", blob->digest.text);
	if (repository_call(blob->push->repository, rest, begin_call(blob, "HEAD"), err))
		return -1;
	return blob->call.status == 200 || blob->call.status / 100 == 3;
}

/* "0-0" may mean one byte or none. */
static bool can_resume(struct blob *blob)
{
	struct error ignored;
	uint64_t last;

	begin_call(blob, "GET");
	if (!*blob->location || call_upload(blob, blob->location, &ignored) ||
	    blob->call.status != 204)
		return false;
	if (!parse_number((strchr(blob->call.range, '-') ?: "-") + 1, &last) || !last ||
	    last >= blob->size_bytes)
		return false;
	blob->stored_bytes = last + 1;
	return true;
}

static int start_upload(struct blob *blob, struct error *err)
{
	*blob->location = '\0';
	blob->stored_bytes = 0;
	if (repository_call(blob->push->repository, "blobs/uploads/", begin_call(blob, "POST"),
			    err) ||
	    expect(blob, 202, err))
		return -1;
	stpcpy(blob->location, blob->call.location);
	if (!*blob->location)
		return repository_refuse(blob->push->reference, "push to", &blob->call, err);
	return 0;
}

static int send_rest(struct blob *blob, struct error *err)
{
	struct http_call *call = begin_call(blob, "PATCH");
	char range[48];

	snprintf(range, sizeof(range), "%" PRIu64 "-%" PRIu64, blob->stored_bytes,
		 blob->size_bytes - 1);
	call->headers[0].name = "Content-Type";
	call->headers[0].value = "application/octet-stream";
	call->headers[1].name = blob->stored_bytes ? "Content-Range" : NULL;
	call->headers[1].value = range;
	call->body_bytes = blob->size_bytes - blob->stored_bytes;
	if (!call->body_bytes)
		return 0;
	return call_upload(blob, blob->location, err) ? -1 : expect(blob, 202, err);
}

static int try_upload(struct blob *blob, struct error *err)
{
	char url[URL_BYTES + sizeof(blob->digest) + 16];

	if ((!can_resume(blob) && start_upload(blob, err)) || send_rest(blob, err))
		return -1;
	snprintf(url, sizeof(url), "%s%cdigest=%s", blob->location,
		 strchr(blob->location, '?') ? '&' : '?', blob->digest.text);
	begin_call(blob, "PUT");
	return call_upload(blob, url, err) ? -1 : expect(blob, 201, err);
}

/* Returns 1 if it had to be uploaded. To ask for it waits out an outage. */
static int store_blob(struct blob *blob, struct error *err)
{
	uint64_t furthest_bytes = 0;
	struct error cause = { 0 };

	for (unsigned int tries = 0; tries < MAX_FRUITLESS_TRIES; tries++) {
		int found = is_there(blob, err);

		if (found)
			return found < 0 ? -1 : !!cause.code;
		if (!try_upload(blob, &cause))
			return 1;
		if (cause.code != EAGAIN && cause.code != EHOSTUNREACH)
			return fail(err, cause.code, "%s", cause.message);
		if (blob->stored_bytes > furthest_bytes)
			tries = 0;
		furthest_bytes = MAX(furthest_bytes, blob->stored_bytes);
		poll(NULL, 0, FIRST_DELAY_MS << tries);
	}
	return fail(err, EIO,
		    "an upload to %s keeps failing (%s); try again, or give a smaller --part-size",
		    blob->push->reference->host, cause.message);
}

/* Stores it, and prints the members of its descriptor. */
static int push_blob(struct push *push, struct byte_source *source, uint64_t offset,
		     uint64_t size_bytes, const char *type, FILE *manifest, struct error *err)
{
	struct blob blob = { push, source, offset, .size_bytes = size_bytes };
	int result = hash_blob(&blob, err) ? -1 : store_blob(&blob, err);

	buffer_free(&blob.call.answer);
	fprintf(manifest, "\"mediaType\":\"%s\",\"digest\":\"%s\",\"size\":%" PRIu64, type,
		blob.digest.text, size_bytes);
	return result;
}

/* NOLINTNEXTLINE(misc-no-recursion): as deep as the chain */
static int push_chain(struct push *push, struct snapshot *file, uint64_t part_bytes, FILE *manifest,
		      struct error *err)
{
	uint64_t file_bytes = file->bytes->size_bytes;

	if (file->parent && push_chain(push, file->parent, part_bytes, manifest, err))
		return -1;
	for (uint64_t offset = 0; offset < file_bytes; offset += part_bytes) {
		uint64_t size_bytes = MIN(part_bytes, file_bytes - offset);
		int uploaded;

		fputs(push->done_bytes ? ",{" : "{", manifest);
		uploaded = push_blob(push, file->bytes, offset, size_bytes, ARTIFACT_PART_TYPE,
				     manifest, err);
		if (uploaded < 0)
			return -1;
		fprintf(manifest, ",\"annotations\":{\"" ARTIFACT_ANNOTATION "\":\"%s\"}}",
			digest_format(&file->digest).text);
		*(uploaded ? &push->totals->uploaded_bytes : &push->totals->skipped_bytes) +=
			size_bytes;
		push->done_bytes += size_bytes;
	}
	return 0;
}

static int push_blobs(struct push *push, struct snapshot *snapshot, uint64_t part_bytes,
		      FILE *manifest, struct error *err)
{
	struct byte_source *config = bytes_from_memory(CONFIG, strlen(CONFIG), err);
	int result;

	if (!config)
		return -1;
	fputs("{\"schemaVersion\":2,\"mediaType\":\"" ARTIFACT_MANIFEST_TYPE
	      "\",\"artifactType\":\"" ARTIFACT_TYPE "\",\"config\":{",
	      manifest);
	result =
		push_blob(push, config, 0, config->size_bytes, ARTIFACT_CONFIG_TYPE, manifest, err);
	bytes_close(config);
	fputs("},\"layers\":[", manifest);
	if (result < 0 || push_chain(push, snapshot, part_bytes, manifest, err))
		return -1;
	fputs("]}", manifest);
	return 0;
}

/* It is read back by its digest, since a registry might have stored it in another form. */
static int push_manifest(struct push *push, const char *text, size_t size_bytes, struct error *err)
{
	struct blob blob = { push, .source = bytes_from_memory(text, size_bytes, err) };
	struct http_call *call = begin_call(&blob, "PUT");
	struct buffer stored = { 0 };
	char rest[256];
	int result;

	if (!blob.source)
		return -1;
	snprintf(rest, sizeof(rest), "manifests/%s", push->reference->tag);
	call->headers[0].name = "Content-Type";
	call->headers[0].value = ARTIFACT_MANIFEST_TYPE;
	call->body_bytes = size_bytes;
	result = repository_call(push->repository, rest, call, err) ? -1 : expect(&blob, 201, err);
	if (!result) {
		push->reference->manifest = (struct pin){ true, digest_of(text, size_bytes) };
		result = repository_read_manifest(push->repository, push->reference, &stored, err);
	}
	buffer_free(&stored);
	buffer_free(&call->answer);
	bytes_close(blob.source);
	return result;
}

int snapshot_push(struct snapshot *snapshot, struct reference *reference, uint64_t part_bytes,
		  const struct progress *progress, struct push_totals *totals, struct error *err)
{
	struct push push = { repository_get(reference, true, err), reference, progress,
			     .totals = totals };
	const struct snapshot *file = snapshot;
	size_t size_bytes, part_count = 0;
	char *text = NULL;
	FILE *manifest;
	int result;

	*totals = (struct push_totals){ 0 };
	if (!push.repository)
		return -1;
	do {
		push.total_bytes += file->bytes->size_bytes;
		part_count += howmany(file->bytes->size_bytes, part_bytes);
	} while ((file = file->parent));
	if (part_count > MAX_ARTIFACT_PARTS)
		return fail(err, E2BIG, "a snapshot may have %d parts; give a larger --part-size",
			    MAX_ARTIFACT_PARTS);
	manifest = open_memstream(&text, &size_bytes);
	if (!manifest)
		return fail_errno(err, "cannot make a manifest");
	result = push_blobs(&push, snapshot, part_bytes, manifest, err);
	if (fclose(manifest) && !result)
		result = fail_errno(err, "cannot make a manifest");
	if (!result)
		result = push_manifest(&push, text, size_bytes, err);
	free(text);
	return result;
}
