/* Starts a program as a container's runtime would: with the image's variables, folder and user. */
#pragma once

#include <limits.h>
#include <stdbool.h>
#include <stddef.h>
#include <sys/types.h>

#define MAX_GROUPS 1024

/* As a shell has them. */
#define STATUS_CANNOT_RUN 126
#define STATUS_NOT_FOUND  127
#define STATUS_SIGNALLED  128

struct user {
	uid_t uid;
	gid_t gid, groups[MAX_GROUPS];
	size_t group_count;
	char home[sizeof("HOME=") + PATH_MAX]; /* as a variable */
};

/* In users.c. Takes USER[:GROUP], as names or numbers. Returns NULL, or what there is none of. */
const char *user_find(struct user *user, const char *text);

struct process {
	/* Set by the caller. */
	char **words;
	char **options; /* those of AGENT_OPTIONS; may be NULL */
	bool has_terminal;

	char **environment, *node_options;
	const char *folder, *user_text; /* each may be NULL */

	/* Once it has failed. */
	int status;
	const char *action, *object, *reason;

	struct user user; /* last, since it need not start as zeros */
};

/* For the first process: takes on what the image says, for all that it starts. */
void process_load_defaults(void);

/* Has later processes take the variables that the guest has been given as a clone. */
bool process_load_variables(void);

/* Returns false if it cannot be run. Call process_free() afterwards. */
bool process_prepare(struct process *process);
void process_free(struct process *process);

/* Returns only if it has failed. It may share the memory of a program that has threads. */
void process_exec(struct process *process);

/* Notes that the last system call has kept it from running, and returns false. */
bool process_fail(struct process *process, const char *action, const char *object);
void process_explain(const struct process *process, char *text, size_t room_bytes);

/* Lists texts that each end in a NUL, with a NULL after them. Returns NULL if there are none. */
char **split_texts(char *texts, size_t size_bytes);

/* The same for a file. Nothing of it is ever freed. */
char **read_texts(const char *path);
