#include "snapshot-format/layout/codec.h"

#include <lz4.h>
#include <lz4hc.h>
#include <string.h>
#include <xxhash.h>
#include <zstd.h>

#define ZSTD_LEVEL	   1
#define LZ4_THOROUGH_LEVEL 6

struct identity *identity_begin(uint64_t page_count, struct error *err)
{
	XXH3_state_t *state = XXH3_createState();

	if (state)
		XXH3_128bits_reset_withSeed(state, page_count);
	else
		error_set(err, ENOMEM, "cannot hash for lack of memory; free some");
	return (struct identity *)state;
}

void identity_add(struct identity *identity, const void *data, size_t size_bytes)
{
	XXH3_128bits_update((XXH3_state_t *)identity, data, size_bytes);
}

void identity_end(struct identity *identity, uint8_t id[SNAPSHOT_ID_BYTES])
{
	XXH3_state_t *state = (XXH3_state_t *)identity;
	XXH128_canonical_t canonical;

	XXH128_canonicalFromHash(&canonical, XXH3_128bits_digest(state));
	memcpy(id, canonical.digest, SNAPSHOT_ID_BYTES);
	XXH3_freeState(state);
}

void codec_free(struct codec *codec)
{
	ZSTD_freeCCtx(codec->compressor);
	ZSTD_freeDCtx(codec->decompressor);
}

size_t codec_chunk_bound(size_t raw_bytes)
{
	return LZ4_COMPRESSBOUND(raw_bytes);
}

static size_t encode_zstd(struct codec *codec, const void *raw, size_t raw_bytes, void *stored,
			  size_t room_bytes)
{
	size_t size_bytes;

	if (!codec->compressor)
		codec->compressor = ZSTD_createCCtx();
	if (!codec->compressor)
		return 0;
	size_bytes = ZSTD_compressCCtx(codec->compressor, stored, room_bytes, raw, raw_bytes,
				       ZSTD_LEVEL);
	return ZSTD_isError(size_bytes) ? 0 : size_bytes;
}

int codec_encode(struct codec *codec, enum block_kind kind, const void *raw, size_t raw_bytes,
		 struct buffer *out, struct error *err)
{
	size_t room_bytes = MAX(ZSTD_compressBound(raw_bytes), codec_chunk_bound(raw_bytes));
	size_t size_bytes;
	void *stored;

	if (kind == BLOCK_RAW)
		return buffer_append(out, raw, raw_bytes, err);
	stored = buffer_reserve(out, room_bytes, err);
	if (!stored)
		return -1;
	if (kind == BLOCK_LZ4 && codec && codec->thorough)
		size_bytes =
			LZ4_compress_HC(raw, stored, raw_bytes, room_bytes, LZ4_THOROUGH_LEVEL);
	else if (kind == BLOCK_LZ4)
		size_bytes = LZ4_compress_default(raw, stored, raw_bytes, room_bytes);
	else
		size_bytes = encode_zstd(codec, raw, raw_bytes, stored, room_bytes);
	if (!size_bytes)
		return fail(err, ENOMEM, "cannot compress for lack of memory; free some");
	out->size_bytes += size_bytes;
	return 0;
}

int codec_decode(struct codec *codec, enum block_kind kind, const void *stored, size_t stored_bytes,
		 void *raw, size_t raw_bytes, struct error *err)
{
	size_t size_bytes;

	if (kind == BLOCK_LZ4) {
		size_bytes = LZ4_decompress_safe(stored, raw, stored_bytes, raw_bytes);
	} else {
		if (!codec->decompressor)
			codec->decompressor = ZSTD_createDCtx();
		if (!codec->decompressor)
			return fail(err, ENOMEM, "cannot decompress for lack of memory; free some");
		size_bytes = ZSTD_decompressDCtx(codec->decompressor, raw, raw_bytes, stored,
						 stored_bytes);
	}
	return size_bytes == raw_bytes ? 0 : fail(err, EBADMSG, "compressed data is malformed");
}
