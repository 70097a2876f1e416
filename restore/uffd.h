/* The userfaultfd system interface, and nothing of policy. */
#pragma once

#include "restore/compat.h"
#include "restore/mapping.h"

#define UFFD_EVENTS                                                                       \
	(UFFD_FEATURE_EVENT_FORK | UFFD_FEATURE_EVENT_REMAP | UFFD_FEATURE_EVENT_REMOVE | \
	 UFFD_FEATURE_EVENT_UNMAP)

struct uffd {
	int fd;		    /* non-blocking */
	uint64_t features;  /* UFFD_FEATURE_* that are in force */
	const char *origin; /* how uffd_open() got it, for people to read */
	bool protects;	    /* it installs copies write-protected */
};

/*
 * Opens a userfaultfd that also sees the kernel's own accesses, as KVM needs. It gets those of the
 * wanted features that this kernel has.
 */
int uffd_open(struct uffd *uffd, uint64_t wanted_features, struct error *err);

/* Checks that a descriptor from elsewhere is a userfaultfd, and finds out what it can do. */
int uffd_adopt(struct uffd *uffd, int fd, struct error *err);
void uffd_close(struct uffd *uffd);

/* Asks for the faults on missing pages, and for minor and write faults if it has those features. */
int uffd_register(const struct uffd *uffd, void *memory, uint64_t size_bytes, struct error *err);
int uffd_unregister(const struct uffd *uffd, uint64_t host_addr, uint64_t size_bytes);

/* Asks for just the faults of some UFFDIO_REGISTER_MODE_*. */
int uffd_register_for(const struct uffd *uffd, void *memory, uint64_t size_bytes, uint64_t modes,
		      struct error *err);

/* To lift the protection also wakes whoever is waiting to write. */
int uffd_protect(const struct uffd *uffd, const void *memory, uint64_t size_bytes, bool protect,
		 struct error *err);

enum uffd_fill {
	UFFD_FILL_COPY,
	UFFD_FILL_ZERO,
	UFFD_FILL_POISON,
	UFFD_FILL_CONTINUE, /* map what the page cache has */
};

/*
 * Fills pages from the start of a range, and wakes nobody. Returns the number of bytes filled,
 * which may fall short, or a negative errno that is about the first page.
 */
int64_t uffd_fill(const struct uffd *uffd, enum uffd_fill how, uint64_t host_addr,
		  uint64_t size_bytes, const void *data);

void uffd_wake(const struct uffd *uffd, uint64_t host_addr, uint64_t size_bytes);

/* Makes every thread that is waiting fault again. */
void uffd_wake_all(const struct uffd *uffd);

/* Never blocks. Returns the number of messages, or a negative errno. */
int uffd_read(const struct uffd *uffd, struct uffd_msg *messages, size_t count);

enum uffd_owner {
	UFFD_OWNER_STEADY,
	UFFD_OWNER_CHANGING, /* an event is unread, or was read a moment ago */
	UFFD_OWNER_GONE,     /* the address space is no more, of which no event tells */
};

enum uffd_owner uffd_probe(const struct uffd *uffd);
