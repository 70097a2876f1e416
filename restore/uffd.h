/* The userfaultfd system interface, and nothing of policy. */
#pragma once

#include "restore/compat.h"
#include "snapshot-format/util.h"

struct uffd {
	int fd;		    /* non-blocking */
	uint64_t features;  /* UFFD_FEATURE_* that are in force */
	const char *origin; /* how it was obtained, for people to read */
};

/*
 * Opens a userfaultfd that also sees the kernel's own accesses, as KVM needs. It gets those of the
 * wanted features that this kernel has.
 */
int uffd_open(struct uffd *uffd, uint64_t wanted_features, struct error *err);
void uffd_close(struct uffd *uffd);

/* Asks for the faults on missing pages in a range. */
int uffd_register(const struct uffd *uffd, void *memory, uint64_t size_bytes, struct error *err);
int uffd_unregister(const struct uffd *uffd, uint64_t host_addr, uint64_t size_bytes);

enum uffd_fill {
	UFFD_FILL_COPY,
	UFFD_FILL_ZERO,
	UFFD_FILL_POISON,
};

/*
 * Fills pages from the start of a range, and wakes nobody. Returns the number of bytes filled,
 * which may fall short, or a negative errno that is about the first page.
 */
int64_t uffd_fill(const struct uffd *uffd, enum uffd_fill how, uint64_t host_addr,
		  uint64_t size_bytes, const void *data);

void uffd_wake(const struct uffd *uffd, uint64_t host_addr, uint64_t size_bytes);
