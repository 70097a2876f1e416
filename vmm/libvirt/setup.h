/* What a host needs before libvirt's system daemon can run thaw. docs/libvirt.md has the steps. */
#pragma once

#include "snapshot-format/base/util.h"

/* `verdict` gets what is right or, if not `good`, the remedy. Returns whether all was good. */
bool setup_check(void (*verdict)(const char *subject, bool good, const char *text));
