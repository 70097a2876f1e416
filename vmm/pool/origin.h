/* What the guests of a pool are made from. The pool prepares it, and their processes inherit it. */
#pragma once

#include "restore/share/folder.h"
#include "snapshot-format/layout/layout.h"
#include "snapshot-format/storage/url.h"
#include "vmm/devices/disk/disk.h"
#include "vmm/pool/lessons.h"
#include "vmm/pool/options.h"

/* What it takes long to find out. It has no pointers, so another process can do that. */
struct origin_facts {
	uint8_t ram_id[SNAPSHOT_ID_BYTES];
	bool is_remote, is_in_s3; /* in part at least */
	char location[URL_BYTES]; /* to open it again by; a tag has become a digest */
	char name[URL_BYTES];	  /* the same without its secrets */
	uint64_t page_count;
	struct fingerprint disks[MAX_DISKS];
	struct origin_disk {
		bool is_written;
		char path[PATH_MAX]; /* empty for an embedded one */
	} saved_disks[MAX_DISKS];    /* by slot */
	size_t cache_count;	     /* one for each file of the chain */
	struct share_name caches[MAX_CHAIN_LENGTH];
};

struct pool_origin {
	const struct pool_options *options;
	char *path;
	struct chain_options chain;
	struct snapshot *snapshot; /* NULL if each process must open it for itself */
	struct origin_facts facts;
	struct lessons lessons;
	struct device_options devices;

	/* These are the pool's to set. */
	unsigned int guest_count;
	bool has_cache;
	LIST_ENTRY(pool_origin) link;
};

struct pool_origin *pool_origin_create(const char *path, struct pin pin,
				       const struct pool_options *options, struct error *err);
void pool_origin_free(struct pool_origin *origin);

/* Opens the snapshot, checks it, and finds the facts. */
int pool_origin_examine(struct pool_origin *origin, struct error *err);

/* Once it has its facts, from this process or another: gets it ready for guests. */
int pool_origin_settle(struct pool_origin *origin, struct error *err);

/* Once it has its facts. Both do nothing for private guests. */
int pool_origin_fill_cache(struct pool_origin *origin, struct error *err);
void pool_origin_drop_cache(const struct pool_origin *origin);

/* For a guest's process, once. The snapshot is then the caller's to close. */
struct snapshot *pool_origin_take(struct pool_origin *origin, struct error *err);
