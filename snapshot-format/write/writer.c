/*
 * Stores the pages of a snapshot. The work is a numbered series of jobs: first the pages of the
 * hot set that a trace named, then the rest of that set, then all other pages by address. Threads
 * take jobs in order, compress them side by side, and wait for their turn to write, so the file
 * does not depend on timing.
 */
#include "snapshot-format/write/writer.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "snapshot-format/layout/codec.h"
#include "snapshot-format/write/trailer.h"

/*
 * Larger blocks compress better. They also cost more to decode for one page, and to lose. Smaller
 * ones restore no faster, since they take more reads and a larger index.
 */
#define BLOCK_PAGES 16

#define JOB_WINDOWS 32

/* Traced pages come first, in blocks of their own, since their neighbours are often not needed. */
#define HOT_PASSES 2

/* Urgent windows for each ordinary one. This bounds what a job holds in memory. */
#define URGENT_SHARE 2

struct writer {
	/* Fixed while the threads run. */
	const struct snapshot_spec *spec;
	struct page_set hot_pages;
	uint64_t *part_pages; /* what each batch stores in each pass, less what earlier ones do */
	uint64_t fast_parts;
	uint64_t hot_jobs;
	uint64_t job_count;

	_Atomic uint64_t next_job;

	/* Under the lock. */
	pthread_mutex_t lock;
	pthread_cond_t turn_changed;
	uint64_t turn;
	bool failed;
	struct error *err;
	struct output *output;
	struct body body;
	struct snapshot_totals *totals;
};

struct worker {
	struct writer *writer;
	struct page_reader *reader;
	struct codec codec;
	uint8_t gathered[BLOCK_PAGES * PAGE_BYTES];

	/* The results of the job in hand. Offsets count from the start of `stored`. */
	struct buffer stored;
	struct buffer blocks, proofs;
	uint64_t damaged_pages;
};

static enum block_kind choose_kind(enum compression compression, bool fast)
{
	switch (compression) {
	case COMPRESSION_NONE:
		return BLOCK_RAW;
	case COMPRESSION_LZ4:
		return BLOCK_LZ4;
	case COMPRESSION_ZSTD:
		return BLOCK_ZSTD;
	default:
		/* For hot pages, zstd makes a warm restore 1.5x as slow, and raw a cold one. */
		return fast ? BLOCK_LZ4 : BLOCK_ZSTD;
	}
}

static int add_block(struct worker *worker, const struct disk_block *block, struct error *err)
{
	struct digest proof = { 0 };

	if (buffer_append(&worker->blocks, block, sizeof(*block), err))
		return -1;
	if (!worker->writer->body.is_sealed)
		return 0;
	if (block->stored_bytes)
		proof = digest_of(worker->stored.data + block->offset, block->stored_bytes);
	return buffer_append(&worker->proofs, &proof, sizeof(proof), err);
}

static int store_block(struct worker *worker, struct disk_block block, const uint8_t *raw,
		       struct error *err)
{
	size_t raw_bytes = mask_count(block.pages) * PAGE_BYTES;
	struct buffer *stored = &worker->stored;

	block.offset = stored->size_bytes;
	if (codec_encode(&worker->codec, block.kind, raw, raw_bytes, stored, err))
		return -1;
	if (block.kind != BLOCK_RAW && stored->size_bytes - block.offset >= raw_bytes) {
		block.kind = BLOCK_RAW;
		stored->size_bytes = block.offset;
		if (buffer_append(stored, raw, raw_bytes, err))
			return -1;
	}
	block.stored_bytes = stored->size_bytes - block.offset;
	block.checksum = checksum(stored->data + block.offset, block.stored_bytes);
	return add_block(worker, &block, err);
}

static int add_marker(struct worker *worker, uint64_t window, uint64_t mask, enum block_kind kind,
		      struct error *err)
{
	struct disk_block block = { .window = window, .pages = mask, .kind = kind };

	return mask ? add_block(worker, &block, err) : 0;
}

static int store_window(struct worker *worker, uint64_t window, uint64_t want, bool fast,
			struct error *err)
{
	const struct snapshot_spec *spec = worker->writer->spec;
	uint64_t bad = spec->bad ? page_set_get(spec->bad, window) & want : 0, zero;
	struct window_pages pages;

	if (page_reader_read(worker->reader, window, want & ~bad, &pages, err))
		return -1;
	if (pages.damaged && !spec->salvage)
		return fail(err, EBADMSG,
			    "%s is damaged at page %" PRIu64
			    "; use another copy, or pass --salvage to mark damaged pages bad",
			    spec->pages->name, window * WINDOW_PAGES + mask_first(pages.damaged));
	worker->damaged_pages += mask_count(pages.damaged);
	window_pages_drop_zeros(&pages);
	bad |= pages.bad;
	zero = want & window_mask(window, 0, spec->pages->page_count) &
	       ~(pages.data | pages.absent | bad);
	if (add_marker(worker, window, bad, BLOCK_BAD, err) ||
	    (spec->parent_link.size_bytes && add_marker(worker, window, zero, BLOCK_ZERO, err)))
		return -1;
	for (uint64_t rest = pages.data; rest;) {
		struct disk_block block = { .window = window,
					    .pages = rest,
					    .kind = choose_kind(spec->compression, fast) };

		for (unsigned int i = 0; i < BLOCK_PAGES; i++)
			rest &= rest - 1;
		block.pages &= ~rest;
		if (store_block(worker, block,
				window_pages_join(&pages, block.pages, worker->gathered), err))
			return -1;
	}
	return 0;
}

/* Blocks may lie in any order, so a source that someone is waiting on may jump the queue. */
static int store_urgent(struct worker *worker, struct error *err)
{
	struct page_source *source = worker->writer->spec->pages;
	uint64_t window, mask;

	for (int i = 0; i < URGENT_SHARE && source->ops->next_urgent &&
			source->ops->next_urgent(source, &window, &mask);
	     i++) {
		if (store_window(worker, window, mask, false, err))
			return -1;
	}
	return 0;
}

static int run_job(struct worker *worker, uint64_t job, struct error *err)
{
	const struct writer *writer = worker->writer;
	const struct hot_set *hot = &writer->spec->hot;
	bool is_hot = job < writer->hot_jobs;
	uint64_t first = (is_hot ? job : job - writer->hot_jobs) * JOB_WINDOWS;
	uint64_t end = MIN(first + JOB_WINDOWS,
			   is_hot ? HOT_PASSES * hot->batch_count : writer->hot_pages.window_count);

	worker->stored.size_bytes = worker->blocks.size_bytes = worker->proofs.size_bytes =
		worker->damaged_pages = 0;
	for (uint64_t i = first; i < end; i++) {
		size_t batch = is_hot ? i % hot->batch_count : 0;
		uint64_t window = is_hot ? hot->batches[batch].window : i;
		uint64_t want =
			is_hot ? writer->part_pages[i] : ~page_set_get(&writer->hot_pages, i);

		if (store_urgent(worker, err) ||
		    store_window(worker, window, want, is_hot && i < writer->fast_parts, err))
			return -1;
	}
	return 0;
}

/* Called with the lock held, when it is this job's turn. */
static int write_job(struct worker *worker, uint64_t job, struct error *err)
{
	struct disk_block *blocks = (void *)worker->blocks.data;
	struct writer *writer = worker->writer;

	for (size_t i = 0; i < worker->blocks.size_bytes / sizeof(*blocks); i++) {
		if (blocks[i].kind == BLOCK_BAD) {
			writer->totals->bad_pages += mask_count(blocks[i].pages);
		} else if (blocks[i].stored_bytes) {
			writer->totals->data_pages += mask_count(blocks[i].pages);
			blocks[i].offset += output_size(writer->output) - writer->body.start_offset;
		}
	}
	writer->totals->damaged_pages += worker->damaged_pages;
	if (job < writer->hot_jobs)
		writer->body.hot_bytes += worker->stored.size_bytes;
	if (buffer_append(&writer->body.blocks, blocks, worker->blocks.size_bytes, err) ||
	    buffer_append(&writer->body.proofs, worker->proofs.data, worker->proofs.size_bytes,
			  err) ||
	    output_write(writer->output, worker->stored.data, worker->stored.size_bytes, err))
		return -1;
	return progress_report(&writer->spec->progress, job + 1, writer->job_count, err);
}

/* Writes a job, or publishes its failure. Returns whether the work goes on. */
static bool finish_job(struct writer *writer, struct worker *worker, uint64_t job, int result,
		       struct error *err)
{
	bool go_on;

	pthread_mutex_lock(&writer->lock);
	while (!writer->failed && writer->turn != job)
		pthread_cond_wait(&writer->turn_changed, &writer->lock);
	if (!writer->failed && (result || write_job(worker, job, err))) {
		writer->failed = true;
		*writer->err = *err;
	}
	writer->turn++;
	go_on = !writer->failed;
	pthread_cond_broadcast(&writer->turn_changed);
	pthread_mutex_unlock(&writer->lock);
	return go_on;
}

static void work(void *argument)
{
	struct writer *writer = argument;
	struct worker worker = { .writer = writer,
				 .codec.thorough = writer->spec->thorough &&
						   writer->spec->compression == COMPRESSION_AUTO };
	struct error err;
	uint64_t job;

	worker.reader = page_reader_open(writer->spec->pages, &err);
	while ((job = writer->next_job++) < writer->job_count) {
		int result = worker.reader ? run_job(&worker, job, &err) : -1;

		if (!finish_job(writer, &worker, job, result, &err))
			break;
	}
	page_reader_close(worker.reader);
	codec_free(&worker.codec);
	buffer_free(&worker.stored);
	buffer_free(&worker.blocks);
	buffer_free(&worker.proofs);
}

static int plan_jobs(struct writer *writer, struct error *err)
{
	const struct hot_set *hot = &writer->spec->hot;
	size_t part_count = HOT_PASSES * hot->batch_count;

	writer->part_pages = allocate(part_count * sizeof(uint64_t), err);
	if (!writer->part_pages ||
	    page_set_init(&writer->hot_pages, writer->spec->pages->page_count, err))
		return -1;
	for (size_t i = 0, pages = 0; i < part_count; i++) {
		bool first_pass = i < hot->batch_count;
		const struct hot_batch *batch =
			&hot->batches[first_pass ? i : i - hot->batch_count];

		writer->part_pages[i] = page_set_add(&writer->hot_pages, batch->window,
						     first_pass ? batch->touched : batch->load);
		writer->fast_parts += pages < (writer->spec->max_fast_pages ?: UINT64_MAX);
		pages += mask_count(writer->part_pages[i]);
	}
	writer->hot_jobs = howmany(part_count, JOB_WINDOWS);
	writer->job_count = writer->hot_jobs + howmany(writer->hot_pages.window_count, JOB_WINDOWS);
	return 0;
}

static int run_jobs(struct writer *writer)
{
	run_on_every_cpu("writer", work, writer);
	return writer->failed ? -1 : 0;
}

static int write_header(struct output *output, struct error *err)
{
	struct disk_header header = { .version = FORMAT_VERSION };

	memcpy(header.magic, HEADER_MAGIC, MAGIC_BYTES);
	header.checksum = checksum(&header, offsetof(struct disk_header, checksum));
	return output_write(output, &header, sizeof(header), err);
}

/* NOLINTNEXTLINE(misc-no-recursion): an annex has no annexes */
static int write_annexes(struct writer *writer, struct error *err)
{
	for (unsigned int i = 0; i < writer->spec->annex_count; i++) {
		const struct annex_spec *wanted = &writer->spec->annexes[i];
		struct snapshot_spec spec = { .pages = wanted->pages,
					      .hot = wanted->hot,
					      .ram_id = wanted->ram_id,
					      .is_transient = !writer->body.is_sealed,
					      .salvage = writer->spec->salvage,
					      .compression = writer->spec->compression,
					      .progress = writer->spec->progress };
		struct disk_annex *annex = &writer->body.annexes[i];
		struct snapshot_totals totals;

		if (!wanted->pages) {
			memcpy(annex->id, wanted->ram_id, sizeof(annex->id));
			if (writer->body.is_sealed)
				writer->body.annex_digests[i] =
					digest_of(annex->id, sizeof(annex->id));
			continue;
		}
		annex->offset = output_size(writer->output) - writer->body.start_offset;
		if (snapshot_write(writer->output, &spec, &totals, err))
			return -1;
		annex->size_bytes = totals.file_bytes;
		memcpy(annex->id, totals.id, sizeof(annex->id));
		writer->body.annex_digests[i] = totals.digest;
		writer->totals->damaged_pages += totals.damaged_pages;
	}
	return 0;
}

/* NOLINTNEXTLINE(misc-no-recursion): likewise */
int snapshot_write(struct output *output, const struct snapshot_spec *spec,
		   struct snapshot_totals *totals, struct error *err)
{
	struct writer writer = {
		.spec = spec,
		.lock = PTHREAD_MUTEX_INITIALIZER,
		.turn_changed = PTHREAD_COND_INITIALIZER,
		.err = err,
		.output = output,
		.body.start_offset = output_size(output),
		.body.is_sealed = !spec->is_transient && !(spec->parent_link.size_bytes &&
							   digest_is_none(&spec->parent_digest)),
		.totals = totals,
	};
	int result = -1;

	*totals = (struct snapshot_totals){ 0 };
	if (writer.body.is_sealed && digest_load(err))
		return -1;
	if (!plan_jobs(&writer, err) && !write_header(output, err) && !run_jobs(&writer) &&
	    !write_annexes(&writer, err))
		result = trailer_write(output, spec, &writer.body, totals->id, err);
	totals->file_bytes = output_size(output) - writer.body.start_offset;
	totals->digest = writer.body.digest;
	buffer_free(&writer.body.blocks);
	buffer_free(&writer.body.proofs);
	page_set_free(&writer.hot_pages);
	free(writer.part_pages);
	return result;
}

int snapshot_write_file(const char *path, const struct snapshot_spec *spec,
			struct snapshot_totals *totals, struct error *err)
{
	struct output *output = output_create(path, err);
	int result = !output || snapshot_write(output, spec, totals, err) ?
			     -1 :
			     output_commit(output, err);

	output_close(output);
	return result;
}
