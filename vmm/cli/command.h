/* The options for a command that is to run in a guest. */
#pragma once

#include "vmm/cli/cli.h"
#include "vmm/core/agent/command.h"

#define MAX_WAIT_S 86400

struct command_arguments {
	struct guest_command command;
	struct text_list variables;
	const char *folder, *user, *timeout, *wait;
	bool interactive; /* for those who are used to Docker; input is passed on anyway */
	bool no_input;
};

/* clang-format off */
#define COMMAND_ARGUMENTS(given, is_optional)                                  \
	{ "env", .list = &(given).variables, .letter = 'e' },                  \
	{ "workdir", .text = &(given).folder, .letter = 'w' },                 \
	{ "user", .text = &(given).user, .letter = 'u' },                      \
	{ "tty", .flag = &(given).command.wants_terminal, .letter = 't' },     \
	{ "interactive", .flag = &(given).interactive, .letter = 'i' },        \
	{ "no-input", .flag = &(given).no_input, .letter = 'n' },              \
	{ "timeout", .text = &(given).timeout },                               \
	{ "wait", .text = &(given).wait },                                     \
	{ "COMMAND", .rest = &(given).command.words, .optional = (is_optional) }
/* clang-format on */

#define HELP_COMMAND                                                                                     \
	"  -e, --env NAME=VALUE\n"                                                                       \
	"                      set a variable for COMMAND; NAME alone passes ours on; may be repeated\n" \
	"  -w, --workdir FOLDER\n"                                                                       \
	"                      run it there\n"                                                           \
	"  -u, --user USER     run it as USER or USER:GROUP, by name or number\n"                        \
	"  -t, --tty           give it a terminal\n"                                                     \
	"  -n, --no-input      give it no input, and leave ours unread\n"                                \
	"  --timeout SECONDS   kill it after that long, and exit with 124\n"                             \
	"  --wait SECONDS      how long to wait for the guest's agent (default 60)\n"

/* Returns as cli_parse() does. Whatever that is, call guest_command_free() afterwards. */
int cli_check_command(const struct command *command, struct command_arguments *given,
		      unsigned int *wait_s);

/* Likewise for the values of --env, which it adds to a payload for AGENT_OPTIONS. */
int cli_parse_variables(const struct command *command, const struct text_list *texts,
			struct buffer *options);
