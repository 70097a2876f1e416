/* The requests with which `thaw build` warms a program up. */
#pragma once

#include "vmm/cli/cli.h"
#include "vmm/core/agent/http.h"

/*
 * Takes PATH, or METHOD PATH [BODY|@FILE]. Returns as cli_parse() does; free it whatever that is.
 */
int cli_parse_warm_up(const struct command *command, const char *text,
		      struct http_request *request);
void cli_free_warm_up(struct http_request *request);
