/* What thaw brings to each guest: a kernel with its drivers, the agent, and what that loads. */
#pragma once

#include "snapshot-format/base/util.h"

/* Each is a path. */
struct kit {
	char kernel[PATH_MAX], modules[PATH_MAX], agent[PATH_MAX], runtimes[PATH_MAX];
};

/* Looks beside this program, as it is installed or in a checkout. It fetches nothing. */
int kit_find(struct kit *kit, struct error *err);
