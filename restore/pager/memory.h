/* Memory of this process, for a guest or a library's user, and what it takes to load it lazily. */
#pragma once

#include "restore/pager/pager.h"
#include "restore/share/share.h"

enum memory_kind {
	MEMORY_PRIVATE,
	MEMORY_HUGE,   /* from the pool of 2 MiB pages */
	MEMORY_SHARED, /* copy-on-write from a cache that other processes map too */
	MEMORY_FILE,   /* copy-on-write from a raw image, with no pager and no checks: a baseline */
};

/* Maps RAM that is aligned for huge pages. `fd` is for the last two kinds. Undo with munmap(). */
uint8_t *memory_map(enum memory_kind kind, uint64_t size_bytes, int fd, struct error *err);

/* As `more_features`, so that writes can be watched; see write-protect.h. */
#define UFFD_WRITE_FEATURES (UFFD_FEATURE_PAGEFAULT_FLAG_WP | UFFD_FEATURE_EVENT_REMOVE)

struct lazy_memory {
	uint8_t *host;
	uint64_t size_bytes;
	enum memory_kind kind;
	struct uffd uffd;
	struct fence fence;
	struct pager_client *client;
	struct share *share;  /* for MEMORY_SHARED */
	bool sees_all_writes; /* even where the kernel maps a cache by itself */
	int write_faults[2];  /* a pipe from the pager with UFFD_WRITE_FEATURES, or zeros */

	/* Only with a share. */
	struct page_set own_blocks; /* by number: huge pages that stand in for the cache's */
	pthread_mutex_t lock;	    /* for changes to those, and for the next */
	bool guards_direct;	    /* the pager now maps the direct extents too */
};

/*
 * Maps the memory of a pager's source, and starts loading it. For MEMORY_SHARED that source is
 * `share`, and otherwise `share` is NULL. Call lazy_memory_free() afterwards, even if this fails.
 */
int lazy_memory_start(struct lazy_memory *memory, struct pager *pager, enum memory_kind kind,
		      struct share *share, uint64_t more_features, struct client_config config,
		      struct error *err);
void lazy_memory_free(struct lazy_memory *memory);

/* Registers it with a userfaultfd, for the faults that the pager needs and `sees_all_writes`. */
int lazy_memory_register(struct lazy_memory *memory, const struct uffd *uffd, struct error *err);

/* The pages of a cache that the kernel maps by itself. */
static inline uint64_t lazy_memory_count_direct(const struct lazy_memory *memory)
{
	return memory->share ? extents_count_pages(&memory->share->extents, EXTENT_DIRECT) : 0;
}

/* Maps pages of a window with MADV_POPULATE_*. One that cannot be mapped is left for a fault. */
void lazy_memory_populate(struct lazy_memory *memory, uint64_t window, uint64_t mask, int how);

/*
 * Puts a huge page of anonymous memory in place of the block that starts at a window of a direct
 * extent. It takes the page over, even on failure, after which the memory must not be used.
 */
int lazy_memory_adopt_block(struct lazy_memory *memory, uint64_t window, uint8_t *page,
			    struct error *err);

/* Undoes that, and whatever has been done to the block since. Nothing may be using the memory. */
int lazy_memory_drop_block(struct lazy_memory *memory, uint64_t window, struct error *err);

/* Whether a window is in such a block, where a page that is dropped does not come back. */
static inline bool lazy_memory_owns_block(const struct lazy_memory *memory, uint64_t window)
{
	return memory->share && page_set_has(&memory->own_blocks, window / HUGE_PAGE_WINDOWS);
}

/*
 * Frees pages, which read as zero from then on. Without `owner_drops`, nothing else may drop
 * pages of shared memory: the kernel would map them again from the cache.
 */
int lazy_memory_discard(struct lazy_memory *memory, uint64_t first_page, uint64_t end_page,
			struct error *err);

/*
 * Drops pages of a window, and puts in their place those of the source, which *pages has at least.
 * Nothing may be using the memory.
 */
int lazy_memory_revert(struct lazy_memory *memory, uint64_t window, uint64_t mask,
		       const struct window_pages *pages, struct error *err);
