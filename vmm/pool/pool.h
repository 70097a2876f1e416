/* Guests that stand ready, so that each request gets one that nobody has used. */
#pragma once

#include "vmm/pool/options.h"

/* Serves until it is told to stop. Reports what goes wrong, and returns the exit status. */
int pool_run(const struct pool_options *options);
