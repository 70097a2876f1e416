/*
 * Carries files and folders through a pipe, for `thaw cp`. The host and the agent both have this
 * code. The stream is untrusted: each name in it is one component, and no link in it is followed.
 */
#pragma once

#include <stdbool.h>
#include <stdio.h>
#include <sys/types.h>

/* The word that has the agent's program do this; then "in" PATH NAME, or "out" PATH. */
#define TREE_VERB "copy"

struct tree_options {
	void (*complain)(const char *text); /* for each thing that was not copied */

	/* For tree_receive(). */
	bool is_trusted; /* set-id bits are kept, and links that were there before are followed */
	bool sets_owner;
	uid_t uid;
	gid_t gid;
};

/* Each returns whether all was copied. */

/* A link is sent as a link, unless the path ends with a slash. */
bool tree_send(FILE *stream, const char *path, const struct tree_options *options);

/* If the path is a folder, the tree goes in it under `name`, which may be "." for its contents. */
bool tree_receive(FILE *stream, const char *path, const char *name,
		  const struct tree_options *options);
