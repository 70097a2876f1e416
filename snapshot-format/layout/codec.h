/* Compression, and the identity of a snapshot. */
#pragma once

#include "snapshot-format/base/checksum.h"
#include "snapshot-format/layout/layout.h"

/* Computes a snapshot's identity from its metadata, which may come in pieces. */
struct identity;

struct identity *identity_begin(uint64_t page_count, struct error *err);
void identity_add(struct identity *identity, const void *data, size_t size_bytes);
void identity_end(struct identity *identity, uint8_t id[SNAPSHOT_ID_BYTES]);

/* One thread's working memory, made on first use. All zeros is a fresh one. */
struct codec {
	bool thorough; /* LZ4 takes ten times as long, for less to read and to decode */
	struct ZSTD_CCtx_s *compressor;
	struct ZSTD_DCtx_s *decompressor;
};

void codec_free(struct codec *codec);

/* Appends the stored form of some bytes to out. */
int codec_encode(struct codec *codec, enum block_kind kind, const void *raw, size_t raw_bytes,
		 struct buffer *out, struct error *err);

/* Fails with EBADMSG unless the stored bytes give exactly raw_bytes. Only zstd needs a codec. */
int codec_decode(struct codec *codec, enum block_kind kind, const void *stored, size_t stored_bytes,
		 void *raw, size_t raw_bytes, struct error *err);

/* The most that a chunk of this size can take up. */
size_t codec_chunk_bound(size_t raw_bytes);
