/* What a host needs before libvirt's system daemon can run thaw. docs/libvirt.md has the steps. */
#pragma once

#include "snapshot-format/base/util.h"

/* Tells what is right or else its remedy, and returns `good`. */
typedef bool setup_verdict(const char *subject, bool good, const char *if_so, const char *if_not);

/* Returns whether all was good. */
bool setup_check(setup_verdict *verdict);
