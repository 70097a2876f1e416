/* Confines this process, for good, to the system calls that its job takes. */
#pragma once

#include <linux/filter.h>

#include "snapshot-format/base/error.h"

/* These are compiled from policy/rules.c as thaw is built. */
extern const struct sock_fprog machine_filter, server_filter;

/* These only take more away from the first, and go before it. */
extern const struct sock_fprog worker_filter, offline_filter;

/* Stands in a filter for the id of the process, which is not known until it runs. */
#define SANDBOX_OWN_PID 0x7fdecade

#define SANDBOX_MAX_INSTRUCTIONS 512

/* Sets no_new_privs too. Covers every thread, and any process that is forked afterwards. */
int sandbox_enter(const struct sock_fprog *filter, struct error *err);
