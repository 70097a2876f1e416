/* libvirt first starts an emulator with no machine, to ask it what it can do. */
#pragma once

#include "vmm/libvirt/domain.h"

#define JSON(...) #__VA_ARGS__

/* A daemon that has restarted asks these of each running domain too, and kills one that fails. */
/* clang-format off */
#define IDENTITY_COMMANDS                                                                       \
	{ "query-target", .reply = JSON({ "arch": "x86_64" }) },                                \
	{ "query-machines", .reply = JSON([                                                     \
		{ "name": "thaw", "is-default": true, "cpu-max": 32, "hotpluggable-cpus": false } \
	]) }
/* clang-format on */
static_assert(MAX_VCPUS == 32, "as query-machines says");

/* Returns the exit status, as soon as a child process is listening. */
int probe_run(const struct domain *domain);
