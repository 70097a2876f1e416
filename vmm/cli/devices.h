/* The options that say which devices a guest has. */
#pragma once

#include "vmm/cli/cli.h"
#include "vmm/devices/options.h"

struct device_arguments {
	struct text_list disks, nets, without;
};

/* Returns as cli_parse() does. */
int cli_parse_devices(const struct command *command, const struct device_arguments *given,
		      bool restoring, struct device_options *options);
