#pragma once

#include "vmm/cli/cli.h"
#include "vmm/qmp/client.h"

/* Connects, talks, and reports any error. Returns the exit status. */
int cli_with_control(const char *path,
		     int (*talk)(struct qmp_client *client, const void *context, struct error *err),
		     const void *context);
