#include "vmm/cli/command.h"

#include <string.h>

#define DEFAULT_WAIT_S 60

int cli_parse_variables(const struct command *command, const struct text_list *texts,
			struct buffer *options)
{
	struct error err;

	for (size_t i = 0; i < texts->count; i++) {
		if (!strcspn(texts->items[i], "="))
			return cli_usage_error(command, "--env takes NAME=VALUE or NAME, not '%s'",
					       texts->items[i]);
		if (agent_options_add(options, AGENT_OPTION_VARIABLE, texts->items[i], &err))
			return cli_usage_error(command, "%s", err.message);
	}
	return CLI_GO_ON;
}

static int parse_options(const struct command *command, struct command_arguments *given)
{
	struct guest_command *wanted = &given->command;
	struct buffer *options = &wanted->options;
	struct error err;

	if (given->timeout &&
	    (!parse_duration(given->timeout, &wanted->timeout_ns) || !wanted->timeout_ns))
		return cli_usage_error(command,
				       "--timeout takes seconds, such as 30 or 0.5, not '%s'",
				       given->timeout);
	if (cli_parse_variables(command, &given->variables, options) != CLI_GO_ON)
		return EXIT_USAGE;
	if ((given->folder &&
	     agent_options_add(options, AGENT_OPTION_FOLDER, given->folder, &err)) ||
	    (given->user && agent_options_add(options, AGENT_OPTION_USER, given->user, &err)) ||
	    guest_command_init(wanted, &err))
		return cli_usage_error(command, "%s", err.message);
	if (given->no_input)
		wanted->input_fd = -1;
	return CLI_GO_ON;
}

int cli_check_command(const struct command *command, struct command_arguments *given,
		      unsigned int *wait_s)
{
	uint64_t seconds = DEFAULT_WAIT_S;

	if (given->wait && (!parse_number(given->wait, &seconds) || seconds > MAX_WAIT_S))
		return cli_usage_error(command, "--wait takes whole seconds, up to %d, not '%s'",
				       MAX_WAIT_S, given->wait);
	*wait_s = seconds;
	if (given->command.words)
		return parse_options(command, given);
	if (given->variables.count || given->folder || given->user || given->timeout ||
	    given->command.wants_terminal || given->no_input)
		return cli_usage_error(
			command,
			"-e, -n, -w, -u, -t and --timeout are for a command; give one after --");
	return CLI_GO_ON;
}
