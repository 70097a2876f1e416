/*
 * Names for guests and pools, with no daemon. Each is a few files in a folder that only its user
 * can enter. Its process holds a lock on one of them, so whoever looks next can clear a dead one
 * away.
 */
#pragma once

#include <sys/types.h>
#include <time.h>

#include "snapshot-format/base/util.h"

#define MAX_NAME_BYTES 63

/* All zeros is none. */
struct name {
	char text[MAX_NAME_BYTES + 1];
	char socket[PATH_MAX], log[PATH_MAX];
	int lock_fd; /* 0 unless this process has claimed it */
};

bool name_is_valid(const char *text);

/* Checks the text, makes the folder if need be, and gives the paths. */
int name_prepare(struct name *name, const char *text, struct error *err);

/* Fails if a living process has it. */
int name_check_free(const struct name *name, struct error *err);

/*
 * Takes it for this process, which must not fork into the background afterwards. A socket or a
 * console that is elsewhere gets a link. The console may be NULL.
 */
int name_claim(struct name *name, const char *origin, const char *socket, const char *console,
	       struct error *err);

/* Removes its files, if it was claimed. Any thread may call this. */
void name_release(const struct name *name);

/* Whether the process that had it is still there. */
bool name_is_taken(const struct name *name);

struct name_entry {
	char text[MAX_NAME_BYTES + 1];
	char origin[PATH_MAX];
	pid_t pid;
	time_t start;
};

/* Clears the dead away, and appends an entry for each of the others, in order. */
int names_list(struct buffer *entries, struct error *err);

/* The newer half of a name's log. The older one has this after its path. */
#define NAME_LOG_BYTES (512 * KIB)
#define OLD_LOG_SUFFIX "~"

/* If that half is full, starts it anew under the same descriptor, and any that messages go to. */
void name_rotate_log(const char *path, int fd);
