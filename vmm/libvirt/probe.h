/* libvirt first starts an emulator with no machine, to ask it what it can do. */
#pragma once

#include "vmm/libvirt/domain.h"

/*
 * Returns the exit status. The process that was started returns as soon as its child is listening.
 */
int probe_run(const struct domain *domain);
