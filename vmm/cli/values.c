/* Parses the values of options that several subcommands have. */
#include <strings.h>

#include "vmm/cli/cli.h"

int cli_parse_choice(const char *text, const char *const *choices)
{
	for (int i = 0; choices[i]; i++) {
		if (!strcasecmp(text, choices[i]))
			return i;
	}
	return -1;
}

int cli_parse_compression(const struct command *command, const char *text,
			  enum compression *compression)
{
	static const char *const names[] = {
		[COMPRESSION_AUTO] = "auto",
		[COMPRESSION_NONE] = "none",
		[COMPRESSION_LZ4] = "lz4",
		[COMPRESSION_ZSTD] = "zstd",
		NULL,
	};
	int choice = text ? cli_parse_choice(text, names) : COMPRESSION_AUTO;

	if (choice < 0)
		return cli_usage_error(command,
				       "--compress takes none, lz4, zstd or auto, not '%s'", text);
	*compression = choice;
	return CLI_GO_ON;
}

int cli_parse_prefetch(const struct command *command, const char *text, bool eager, bool record,
		       enum prefetch *prefetch)
{
	static const char *const names[] = {
		[PREFETCH_HOT] = "hot", [PREFETCH_ALL] = "all", [PREFETCH_NONE] = "none", NULL
	};
	int implied = eager ? PREFETCH_ALL : record ? PREFETCH_NONE : PREFETCH_HOT;
	int choice = text ? cli_parse_choice(text, names) : implied;

	if (choice < 0)
		return cli_usage_error(command, "--prefetch takes hot, all or none, not '%s'",
				       text);
	if (record && choice != PREFETCH_NONE)
		return cli_usage_error(
			command,
			"--record must see every first touch, so it cannot go with prefetching or --eager");
	if (eager && choice != PREFETCH_ALL)
		return cli_usage_error(command,
				       "--eager loads everything, so leave out --prefetch");
	*prefetch = choice;
	return CLI_GO_ON;
}

int cli_parse_count(const struct command *command, const char *option, const char *text,
		    unsigned int limit, unsigned int *count)
{
	uint64_t value;

	if (!parse_number(text, &value) || !value || value > limit)
		return cli_usage_error(command, "--%s takes a number from 1 to %u, not '%s'",
				       option, limit, text);
	*count = value;
	return CLI_GO_ON;
}

struct snapshot *cli_open_snapshot(const char *path, const struct chain_arguments *given,
				   struct error *err)
{
	struct chain_options options = cli_chain(given);
	struct snapshot *snapshot = snapshot_open_with(path, &options, err);

	report_download(snapshot);
	return snapshot;
}

struct snapshot *cli_open_sealed(const char *path, const struct chain_arguments *given,
				 struct error *err)
{
	struct snapshot *snapshot = cli_open_snapshot(path, given, err);

	if (!snapshot || snapshot->pages.pin || !snapshot_pin_to_own(snapshot, err))
		return snapshot;
	snapshot_close(snapshot);
	return NULL;
}
