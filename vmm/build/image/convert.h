/* Turns an image into a guest: an initramfs with the agent, and the files in that or on a disk. */
#pragma once

#include "vmm/build/image/container.h"
#include "vmm/build/image/kit.h"

/* What the user adds to an image's own settings. */
struct guest_recipe {
	struct buffer options; /* as in struct settings, which they override */
	char *const *words;    /* unless NULL, in place of its command */
	bool no_reseed;
	uint64_t disk_bytes;  /* 0 for the default */
	bool is_for_snapshot; /* the disk is saved with the RAM, so it has no crash to recover from
			       */
};

/* Each file appears whole or not at all. `disk` may be NULL. */
int container_convert(struct container *image, const struct kit *kit,
		      const struct guest_recipe *recipe, const char *initrd, const char *disk,
		      struct error *err);
