/*
 * Makes a snapshot of a container image's program, ready for requests. Each stage is a process of
 * its own, since one that has run a guest is confined for good:
 *
 *	unpack   images/make-guest makes a root disk, and an initramfs with the agent
 *	warm     the guest boots, serves its first requests, goes quiet and is saved
 *	record   a restore serves them again, to find the pages that they touch
 *	pack     those become the hot sets of the output
 */
#pragma once

#include <limits.h>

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
	const char *disk_size;	 /* may be NULL */
	struct buffer variables; /* as for AGENT_OPTIONS */
	struct net_options net;
	int port;			     /* 0 for none */
	const struct http_request *warm_ups; /* with no port */
	size_t warm_up_count;
	const char *const *hooks;
	size_t hook_count;
	const char *stop_timeout; /* may be NULL */
	bool no_reseed;
	struct guest_command *command; /* may be NULL */
	unsigned int wait_s;
	const char *console; /* may be NULL */
	bool no_seccomp;
};

/* Reports what goes wrong, and returns the exit status. */
int build_run(const struct build_options *options);

/* The rest is for the files of this folder. */

struct build {
	struct build_options options;
	char folder[PATH_MAX - 32]; /* for its own files, which the next ones name */
	char initrd[PATH_MAX], disk[PATH_MAX], facts[PATH_MAX], snapshot[PATH_MAX], trace[PATH_MAX];

	/* From the facts. */
	char kernel[PATH_MAX];
	bool has_program;

	char *survey; /* shared with the stages: what the agent says of the guest's programs */
};

/* In unpack.c. The first returns only if it fails. The second is for when it has succeeded. */
int build_unpack(struct build *build);
int build_read_facts(struct build *build, struct error *err);

/* In guest.c. Each returns an exit status. */
int build_warm(struct build *build);
int build_record(struct build *build);

/* In quiet.c: waits until the guest is idle and has given its free pages back. */
int build_settle(struct agent *agent, struct machine *machine, unsigned int wait_s,
		 struct error *err);
