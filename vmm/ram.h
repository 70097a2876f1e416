/* Guest RAM, and for a restored guest the pager that fills it. */
#pragma once

#include "restore/capture.h"
#include "restore/pager.h"
#include "snapshot-format/snapshot.h"

struct ram {
	uint8_t *host;
	uint64_t size_bytes;
	struct page_set bad; /* the pager's, if there is one */
	struct fence fence;

	/* Only for a restored guest. */
	struct uffd uffd;
	struct hot_set hot;
	struct pager *pager;
	struct pager_client *client;
};

/* Maps RAM that is all zeros. Call ram_free() afterwards, even if this fails. */
int ram_create(struct ram *ram, uint64_t size_bytes, struct error *err);

/* Likewise for the RAM of a snapshot, and starts loading it. */
int ram_restore(struct ram *ram, struct snapshot *snapshot, struct client_config config,
		struct error *err);

void ram_free(struct ram *ram);

/* Reads low RAM, and returns false instead of crashing if the page is bad. */
bool ram_peek(const struct ram *ram, uint64_t gpa, void *data, size_t size_bytes);

/* These two need the vCPUs to be stopped. */
struct page_source *ram_capture(struct ram *ram, struct error *err);
int ram_get_trace(struct ram *ram, struct trace *trace, struct error *err);
