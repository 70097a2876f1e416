/*
 * What thaw and the agent in a guest say to each other over vsock; docs/guests.md has it in full.
 * Snapshots hold old agents, so this can only grow.
 */
#pragma once

#include <stdint.h>

#define AGENT_PORT	  1023
#define AGENT_TUNNEL_PORT 1022 /* a struct agent_tunnel, and then the bytes of a connection */

/* Each side sends STDIN or its answer only in turn, so neither can block the other for good. */
#define AGENT_MAX_PAYLOAD_BYTES (128 * 1024)
#define AGENT_CHUNK_BYTES	(64 * 1024)

enum agent_message {
	AGENT_HELLO =
		1,    /* first, from the guest: a byte of AGENT_HAS_*, or from older agents none */
	AGENT_WAKE,   /* to it: a struct agent_wake */
	AGENT_AWAKE,  /* from it: a struct agent_awake, of which older agents send one byte */
	AGENT_RUN,    /* to it: four bytes of flags, then arguments that each end in a NUL */
	AGENT_STDIN,  /* to it: a chunk, or none for the end */
	AGENT_MORE,   /* from it: the command has taken that chunk */
	AGENT_STDOUT, /* from it */
	AGENT_STDERR, /* from it */
	AGENT_EXIT,   /* last, from it: one byte of status */

	/* With AGENT_HAS_OPTIONS, to it. */
	AGENT_OPTIONS, /* before AGENT_RUN: texts that each start with an AGENT_OPTION_*, and end in
			  a NUL */
	AGENT_RESIZE,  /* then or later: a struct agent_size. The first asks for a terminal */
	AGENT_SIGNAL,  /* after AGENT_RUN: a byte with its number, for the process group */

	/* With AGENT_HAS_SETTLING, to it. Each is answered by AGENT_DONE, with a byte of 1 or 0. */
	AGENT_PROBE,  /* a struct agent_tunnel: whether something listens there */
	AGENT_SETTLE, /* a byte: 1 to tidy up and report every free page, and 0 when that is enough
		       */
	AGENT_DONE,

	/* With AGENT_HAS_HOOKS. */
	AGENT_SECRET, /* to it: a struct agent_secret, and then bytes. AGENT_DONE answers */
	AGENT_CLONE,  /* to it: as AGENT_WAKE, after any AGENT_OPTIONS with the clone's variables */
	AGENT_STEP,   /* from it, then: what it waits for. Output follows, and AGENT_EXIT on failure
		       */
	AGENT_SURVEY, /* to it: which programs are safe to clone? Lines in AGENT_STDOUT, AGENT_DONE
		       */
};

#define AGENT_HAS_TUNNELS  1
#define AGENT_HAS_OPTIONS  2
#define AGENT_HAS_SETTLING 4
#define AGENT_HAS_HOOKS	   8  /* it also looks at the stop_count of devices/agent-page.h */
#define AGENT_HAS_COPIER   16 /* its program, /proc/self/exe, takes the words of tree.h */

#define AGENT_OPTION_VARIABLE 'e' /* NAME=VALUE */
#define AGENT_OPTION_FOLDER   'w'
#define AGENT_OPTION_USER     'u' /* USER[:GROUP] */

/* These are only in the file of options that vmm/build/image/convert.c writes. */
#define AGENT_OPTION_HOOK	  'k' /* a command for a shell */
#define AGENT_OPTION_STOP_SIGNAL  's' /* its number */
#define AGENT_OPTION_STOP_TIMEOUT 't' /* in seconds */

/* As the last argument of init: until it has settled, a guest outlasts a program that succeeds. */
#define AGENT_MAY_FINISH "may-finish"

#define AGENT_RUN_SYNC 1 /* write the guest's caches to its disks before AGENT_EXIT */

struct agent_header {
	uint32_t type;
	uint32_t size_bytes; /* of the payload that follows */
};
_Static_assert(sizeof(struct agent_header) == 8, "");

struct agent_wake {
	uint64_t realtime_ns;
	uint8_t seed[32];
};
_Static_assert(sizeof(struct agent_wake) == 40, "");

struct agent_awake {
	uint8_t done;  /* 0 if it could not do that */
	uint8_t exact; /* it took the time from the host's clock, and not from the message */
};

struct agent_secret {
	uint32_t offset; /* of these bytes in it; 0 starts it afresh */
	char name[256];	 /* ends in a NUL */
};
_Static_assert(sizeof(struct agent_secret) == 260, "");

struct agent_tunnel {
	uint16_t port;	 /* on the guest's loopback */
	uint16_t wait_s; /* for something to listen there */
};
_Static_assert(sizeof(struct agent_tunnel) == 4, "");

struct agent_size {
	uint16_t rows, columns;
};
_Static_assert(sizeof(struct agent_size) == 4, "");
