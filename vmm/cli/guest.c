#include "vmm/cli/guest.h"

#include <string.h>

int cli_check_text(const struct command *command, const char *text)
{
	if (text && (!text[strspn(text, "\r")] || strlen(text) > MAX_WATCH_BYTES))
		return cli_usage_error(command, "the text to wait for has 1 to %d bytes",
				       MAX_WATCH_BYTES);
	return CLI_GO_ON;
}

int cli_check_session(const struct command *command, const struct session_options *options,
		      const char *const *inputs, size_t input_count)
{
	const char *outputs[] = { options->stats, options->record, options->control,
				  options->snapshot };
	const char *text = options->snapshot_on ?: options->exit_on;
	struct error err;

	if (!options->snapshot != !options->snapshot_on)
		return cli_usage_error(command, "--snapshot and --snapshot-on go together");
	if (options->snapshot && output_is_stream(options->snapshot))
		return cli_usage_error(command,
				       "--snapshot takes a regular file, and %s is not one",
				       options->snapshot);
	if (options->snapshot_on && options->exit_on)
		return cli_usage_error(command, "--snapshot-on exits too, so leave out --exit-on");
	if (cli_check_text(command, text) != CLI_GO_ON)
		return EXIT_USAGE;

	for (size_t i = 0; i < ARRAY_SIZE(outputs); i++) {
		for (size_t n = 0; n < i; n++) {
			if (output_check_spares(outputs[i], outputs[n], &err))
				return report_error(&err);
		}
		for (size_t n = 0; n < input_count; n++) {
			if (output_check_spares(outputs[i], inputs[n], &err))
				return report_error(&err);
		}
	}
	return CLI_GO_ON;
}
