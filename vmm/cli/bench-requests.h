/* The options of `thaw bench` that say what to ask of each restore. */
#pragma once

#include "vmm/bench/bench.h"
#include "vmm/cli/cli.h"

struct request_arguments {
	struct text_list traces, texts, urls;
	char *const *words; /* of commands, with ":::" between them */
	const char *warm_up;
};

/* Returns as cli_parse() does. Whatever that is, free the experiment's requests afterwards. */
int cli_parse_requests(const struct command *command, const struct request_arguments *given,
		       struct experiment *experiment);
