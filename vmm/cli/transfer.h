/* The options that `migrate` and `receive` share. */
#pragma once

#include "vmm/cli/cli.h"
#include "vmm/core/migration/endpoint.h"

struct transfer_arguments {
	const char *address, *key, *outage_limit;
	bool plain;
};

/* clang-format off */
#define TRANSFER_ARGUMENTS(given)                \
	{ "ADDRESS", .text = &(given).address }, \
	{ "key", .text = &(given).key },         \
	{ "plain", .flag = &(given).plain },     \
	{ "outage-limit", .text = &(given).outage_limit }
/* clang-format on */

#define HELP_TRANSFER                                                                                 \
	"  --key FILE          use TLS, with this key on both sides\n"                                \
	"  --plain             allow TCP with no key, so that anyone on the way can read the guest\n" \
	"  --outage-limit N    give the guest up once the link has been down for N seconds after\n"   \
	"                      the switch (default 3600)\n"

/* Returns as cli_parse() does. It does not read the key. */
static inline int cli_parse_transfer(const struct command *command,
				     const struct transfer_arguments *given,
				     struct endpoint *endpoint, unsigned int *outage_limit_s)
{
	struct error err;

	*outage_limit_s = DEFAULT_OUTAGE_LIMIT_S;
	if (endpoint_parse(endpoint, given->address, given->key, given->plain, &err))
		return cli_usage_error(command, "%s", err.message);
	return given->outage_limit ? cli_parse_count(command, "outage-limit", given->outage_limit,
						     MAX_OUTAGE_LIMIT_S, outage_limit_s) :
				     CLI_GO_ON;
}
