#include "vmm/cli/recipe.h"

#include <stdio.h>
#include <string.h>

#include "vmm/build/image/ext4.h"
#include "vmm/cli/command.h"

#define MAX_STOP_TIMEOUT_S 99999

/* A shell would take the CR of a Windows line end for a part of the last word. */
static int add_hook(struct buffer *options, const char *hook, struct error *err)
{
	if (buffer_append(options, &(char){ AGENT_OPTION_HOOK }, 1, err))
		return -1;
	do {
		bool ends_line = *hook == '\r' && (!hook[1] || hook[1] == '\n');

		if (!ends_line && buffer_append(options, hook, 1, err))
			return -1;
	} while (*hook++);
	return 0;
}

static int add_stop_timeout(const struct command *command, const char *text, struct buffer *options)
{
	uint64_t duration_ns;
	struct error err;
	char seconds[8];

	if (!text || !text[strspn(text, " \r\n")])
		return CLI_GO_ON;
	if (!parse_duration(text, &duration_ns) || duration_ns % NS_PER_S ||
	    duration_ns > MAX_STOP_TIMEOUT_S * NS_PER_S)
		return cli_usage_error(command,
				       "--stop-timeout takes whole seconds, up to %d, not '%s'",
				       MAX_STOP_TIMEOUT_S, text);
	snprintf(seconds, sizeof(seconds), "%u",
		 (unsigned int)(duration_ns / NS_PER_S) % (MAX_STOP_TIMEOUT_S + 1));
	return settings_put(options, AGENT_OPTION_STOP_TIMEOUT, seconds, &err) ?
		       report_error(&err) :
		       CLI_GO_ON;
}

int cli_parse_recipe(const struct command *command, const struct recipe_arguments *given,
		     const char *size_option, struct guest_recipe *recipe)
{
	struct text_list variables = { .count = given->variables.count };
	struct error err;

	if (given->size &&
	    (!parse_size(given->size, &recipe->disk_bytes) || recipe->disk_bytes < MIN_EXT4_BYTES ||
	     recipe->disk_bytes > MAX_EXT4_BYTES))
		return cli_usage_error(command,
				       "--%s takes a size such as 4G, from 1M to 4T, not '%s'",
				       size_option, given->size);
	/* Of two values for a variable the agent takes the first, and the last is meant. */
	for (size_t i = 0; i < variables.count; i++)
		variables.items[i] = given->variables.items[variables.count - 1 - i];
	if (cli_parse_variables(command, &variables, &recipe->options) != CLI_GO_ON)
		return EXIT_USAGE;
	for (size_t i = 0; i < given->hooks.count; i++) {
		if (add_hook(&recipe->options, given->hooks.items[i], &err))
			return report_error(&err);
	}
	return add_stop_timeout(command, given->stop_timeout, &recipe->options);
}
