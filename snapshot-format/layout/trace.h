/* A trace lists the pages that a restore touched, in the order of their first touch. */
#pragma once

#include "snapshot-format/storage/output.h"

/* 256 GiB of touched pages. */
#define MAX_TRACE_ENTRIES (UINT64_C(1) << 26)

struct trace_entry {
	uint32_t page;
	bool written;
	uint8_t annex; /* only for those of annex_entries */
};

/* All zeros is an empty trace. */
struct trace {
	struct buffer entries;
	struct buffer annex_entries; /* the pages that were read of the disks in the snapshot */
};

static inline size_t trace_length(const struct trace *trace)
{
	return trace->entries.size_bytes / sizeof(struct trace_entry);
}

static inline struct trace_entry *trace_entry(const struct trace *trace, size_t i)
{
	return (struct trace_entry *)trace->entries.data + i;
}

int trace_append(struct trace *trace, uint64_t page, bool written, struct error *err);
int trace_append_annex(struct trace *trace, unsigned int annex, uint64_t page, struct error *err);

/* Makes a trace of its own of the entries for an annex that has page_count pages. */
int trace_of_annex(struct trace *part, const struct trace *whole, unsigned int annex,
		   uint64_t page_count, struct error *err);
void trace_free(struct trace *trace);

/* Reads a trace of a RAM of page_count pages from a file or a pipe. */
int trace_read(struct trace *trace, const char *path, uint64_t page_count, struct error *err);

/* Commits the output too. */
int trace_write(const struct trace *trace, struct output *output, struct error *err);
