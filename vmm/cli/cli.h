/* What the subcommands share. */
#pragma once

#include "restore/pager/pager.h"
#include "snapshot-format/read/snapshot.h"
#include "vmm/host/report.h"

#define EXIT_USAGE 2

/* From cli_parse(): the arguments were good, so go on. */
#define CLI_GO_ON (-1)

struct command {
	const char *name;
	const char *summary;
	const char *help;
	int (*run)(const struct command *command, int argc, char **argv);
};

extern const struct command run_command, restore_command, snapshot_command, status_command,
	pause_command, resume_command, stop_command, exec_command, balloon_command, migrate_command,
	receive_command, libvirt_command, import_command, export_command, pack_command,
	inspect_command, verify_command, serve_command, cache_command, bench_command,
	doctor_command, rewind_command, pool_command, reload_command, ps_command, logs_command,
	fork_command, push_command, cp_command, build_command, make_guest_command;

#define MAX_REPEATS 1024

struct text_list {
	const char *items[MAX_REPEATS];
	size_t count;
};

/*
 * One of `flag`, `text`, `list`, `pin` and `rest` says where the value goes. A name in capitals is
 * an operand, which is required unless it is `optional`. With a list, it takes all that follow.
 * `rest` gets what is left after "--". A table ends with an entry that has no name.
 */
struct argument {
	const char *name;
	bool *flag;
	const char **text;
	struct text_list *list;
	struct pin *pin;
	char *const **rest;
	char letter;
	bool required, optional;
};

/* Returns CLI_GO_ON, or the exit status once it has printed the help or a complaint. */
int cli_parse(const struct command *command, int argc, char **argv, const struct argument *table);

/* Complains, and returns EXIT_USAGE. */
int cli_usage_error(const struct command *command, const char *format, ...)
	__attribute__((format(printf, 2, 3)));

/* Returns the position of text in a list that ends with NULL, ignoring case, or -1. */
int cli_parse_choice(const char *text, const char *const *choices);

/* Parses --compress, which may be NULL. Returns as cli_parse() does. */
int cli_parse_compression(const struct command *command, const char *text,
			  enum compression *compression);

/* Likewise for an option that takes a number from 1 to limit. */
int cli_parse_count(const struct command *command, const char *option, const char *text,
		    unsigned int limit, unsigned int *count);

/* Likewise for --prefetch, given the options that decide it too. */
int cli_parse_prefetch(const struct command *command, const char *text, bool eager, bool record,
		       enum prefetch *prefetch);

/* How to find a snapshot's ancestors, and what to hold it to. */
struct chain_arguments {
	struct text_list parents;
	struct pin pin;
};

/* clang-format off */
#define CHAIN_ARGUMENTS(given) \
	{ "parent", .list = &(given).parents }, \
	{ "digest", .pin = &(given).pin }
/* clang-format on */

static inline struct chain_options cli_chain(const struct chain_arguments *given)
{
	return (struct chain_options){ given->parents.items, given->parents.count,
				       .pin = given->pin };
}

/* Opens it, and holds it to the digest that it has, if it has one and none was given. */
struct snapshot *cli_open_sealed(const char *path, const struct chain_arguments *given,
				 struct error *err);

struct snapshot *cli_open_snapshot(const char *path, const struct chain_arguments *given,
				   struct error *err);

#define HELP_DIGEST               \
	"  --digest sha256:HEX\n" \
	"                      check all that is read against this digest, which 'thaw inspect' shows\n"
#define HELP_CHAIN \
	"  --parent SNAPSHOT   where a parent of this diff is now, if it has moved; may be repeated\n" HELP_DIGEST

#define HELP_COMPRESS                                                                        \
	"  --compress CODEC   none, lz4, zstd, or auto (the default): lz4 for the hot set\n" \
	"                     and zstd for the rest\n"

#define HELP_NO_SECCOMP \
	"  --no-seccomp        do without the filter on system calls, to find a fault in it\n"
