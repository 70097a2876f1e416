/*
 * A page source is anything that can say what is in RAM: a snapshot, a raw image, a paused guest.
 * The pager, the snapshot writer and the exporter take one and know no more about it.
 *
 * A source is shared and counts its references. Each thread reads through a reader of its own,
 * which holds the buffers, so reading takes no lock.
 */
#pragma once

#include "snapshot-format/base/window.h"

/* What was asked for and is in neither `data` nor `bad` is zero. */
struct window_pages {
	uint64_t data;	  /* checked, and in bytes[]; may still be all zeros */
	uint64_t bad;	  /* has no content that can be trusted */
	uint64_t damaged; /* the part of `bad` that failed a check, as opposed to being marked */
	uint64_t cached;  /* the data pages that are in the file of a cache, at their own offsets */
	uint64_t absent;  /* the "zero" pages that are left out: holes, or unchanged in a diff */
	uint64_t decoded; /* pages not asked for that came along, and now cost nothing to read */
	const uint8_t *bytes[WINDOW_PAGES]; /* valid until the reader is next used */
};

struct digest;
struct page_source;

/* The first member of a source's own structure, which starts as zeros. */
struct page_reader {
	struct page_source *source;
	struct page_reader *inner; /* of whatever the source is made from; closed with this one */
};

struct page_source_ops {
	size_t reader_bytes;
	/* Adds to *pages, touching only `want`, which is not empty and is in range. */
	int (*read)(struct page_reader *reader, uint64_t window, uint64_t want,
		    struct window_pages *pages, struct error *err);
	/* Optional: frees whatever else a reader has come to hold. */
	void (*close_reader)(struct page_reader *reader);
	/* For a snapshot: adds the pages that are neither zero by omission nor its parent's. */
	int (*find_own)(struct page_source *source, struct page_set *set, struct error *err);
	/* Optional: starts storage on the hot set. May block. */
	void (*will_need_hot_set)(struct page_source *source);
	/* Optional: nobody wants its pages any more, so reads need not wait out an outage. */
	void (*abandon)(struct page_source *source);
	/* Optional: names pages that a writer should take next. Once read, they are `absent`. */
	bool (*next_urgent)(struct page_source *source, uint64_t *window, uint64_t *mask);
	void (*destroy)(struct page_source *source);
};

struct page_source {
	const struct page_source_ops *ops;
	const char *name; /* for messages */
	uint64_t page_count;
	uint64_t key; /* differs for other pages, even if their maker wanted it not to */
	const struct digest *pin;   /* unless NULL, every page is checked against this */
	struct page_source *parent; /* of a diff, and valid for as long as the diff is */
	atomic_uint references;
	_Atomic uint64_t bytes_read; /* from storage, by all readers */
};

/* Starts a source with one reference. */
void page_source_init(struct page_source *source, const struct page_source_ops *ops,
		      const char *name, uint64_t page_count);
struct page_source *page_source_get(struct page_source *source);
void page_source_put(struct page_source *source);

/* A reader holds a reference to its source. Closing NULL does nothing. */
struct page_reader *page_reader_open(struct page_source *source, struct error *err);
void page_reader_close(struct page_reader *reader);

/*
 * Reads the pages of a window that are in `want` and exist. Damage is reported in *pages. A failure
 * means that storage did not answer, and says nothing about the pages.
 */
int page_reader_read(struct page_reader *reader, uint64_t window, uint64_t want,
		     struct window_pages *pages, struct error *err);
/* The same with a reader that is opened on first use, and is NULL until then. */
int page_source_read(struct page_source *source, struct page_reader **reader, uint64_t window,
		     uint64_t want, struct window_pages *pages, struct error *err);

/* The lowest run in mask whose bytes are adjacent too. mask is a part of pages->data. */
uint64_t window_pages_first_run(const struct window_pages *pages, uint64_t mask);

/* Copies the pages of mask side by side, with zeros where there is no data. Returns the end. */
uint8_t *window_pages_copy(const struct window_pages *pages, uint64_t mask, uint8_t *to);

/* Copies what the pages of mask have of some bytes at `offset`, which belong in `data`. */
void window_pages_copy_range(const struct window_pages *pages, uint64_t window, uint64_t mask,
			     uint8_t *data, size_t size_bytes, uint64_t offset);

/* Returns data pages as one run of bytes: in place if they adjoin, or else copied to `room`. */
const uint8_t *window_pages_join(const struct window_pages *pages, uint64_t mask, uint8_t *room);

/* Takes the pages that hold only zeros out of pages->data. */
void window_pages_drop_zeros(struct window_pages *pages);

/* Whether two readings agree on a page: that it is bad, or on its bytes. */
bool window_pages_agree(const struct window_pages *one, const struct window_pages *other,
			unsigned int bit);

/* The source may be NULL. */
void page_source_abandon(struct page_source *source);
