/* The options that `run` and `restore` share. */
#pragma once

#include "vmm/cli/cli.h"
#include "vmm/session.h"

/* clang-format off */
#define SESSION_ARGUMENTS(options)                         \
	{ "control", .text = &(options).control },         \
	{ "exit-on", .text = &(options).exit_on },         \
	{ "snapshot", .text = &(options).snapshot },       \
	{ "snapshot-on", .text = &(options).snapshot_on }, \
	{ "stats", .text = &(options).stats }
/* clang-format on */

#define HELP_SESSION                                                                            \
	"  --huge-pages        take RAM from the pool of 2 MiB pages (vm.nr_hugepages)\n"       \
	"  --control SOCKET    listen for 'thaw snapshot', 'thaw stop' and other QMP clients\n" \
	"  --exit-on TEXT      exit once the console prints TEXT\n"                             \
	"  --snapshot OUT      with --snapshot-on: where to save the guest\n"                   \
	"  --snapshot-on TEXT  save the guest and exit, once the console prints TEXT\n"         \
	"  --stats FILE        write statistics as JSON at the end\n"                           \
	"\n"                                                                                    \
	"The guest's console is standard input and output. On a terminal, Ctrl-A x quits.\n"

/* Returns as cli_parse() does. `inputs` is a list of files not to overwrite, any of them NULL. */
int cli_check_session(const struct command *command, const struct session_options *options,
		      const char *const *inputs, size_t input_count);

/* Likewise for a text to wait for, which may be NULL. */
int cli_check_text(const struct command *command, const char *text);
