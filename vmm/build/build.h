/*
 * Makes a snapshot of a container image's program, ready for requests. Each stage is a process of
 * its own, since one that has run a guest is confined for good:
 *
 *	unpack   the image becomes a root disk, beside an initramfs with the agent
 *	warm     the guest boots, serves its first requests, goes quiet and is saved
 *	record   a restore serves them again, to find the pages that they touch
 *	pack     those become the hot sets of the output
 */
#pragma once

#include <limits.h>

#include "vmm/build/image/convert.h"
#include "vmm/core/agent/command.h"
#include "vmm/core/agent/http.h"
#include "vmm/core/vm.h"
#include "vmm/host/report.h"

#define PORT_OF_IMAGE (-1)

#define SURVEY_BYTES (16 * KIB)

struct build_options {
	const char *image, *output;
	struct boot_config boot; /* the kernel may be NULL */
	uint64_t ram_bytes;
	struct guest_recipe recipe;
	struct net_options net;
	int port;			     /* 0 for none */
	const struct http_request *warm_ups; /* with no port */
	size_t warm_up_count;
	struct guest_command *command; /* may be NULL */
	unsigned int wait_s;
	const char *console; /* may be NULL */
	bool no_seccomp;
};

/* Reports what goes wrong, and returns the exit status. */
int build_run(const struct build_options *options);

/* The rest is for the files of this folder. */

/* It is in memory that the stages share. */
struct build {
	struct build_options options;
	struct kit kit;
	char initrd[PATH_MAX], disk[PATH_MAX], snapshot[PATH_MAX], trace[PATH_MAX];

	bool has_program;	   /* from the first stage, which also settles the port */
	char survey[SURVEY_BYTES]; /* from the second: what the agent says of the guest's programs
				    */
};

/* In unpack.c. Returns an exit status. */
int build_unpack(struct build *build);

/* In guest.c. Each returns an exit status. */
int build_warm(struct build *build);
int build_record(struct build *build);

/* In quiet.c: waits until the guest is idle and has given its free pages back. */
int build_settle(struct agent *agent, struct machine *machine, unsigned int wait_s,
		 struct error *err);
