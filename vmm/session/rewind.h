/* Puts a restored guest back to its snapshot, in place. */
#pragma once

#include "vmm/machine/saved-machine.h"

struct session;

/* What a session keeps of its restore. All zeros for one that cannot be rewound. */
struct rewind_point {
	struct saved_machine *saved;
	struct buffer omitted_msrs;
	bool lets_go_of_source;
};

struct rewind_result {
	struct rewind_totals pages;
	uint64_t duration_ns;
};

/* Says why the guest cannot be rewound, now or ever. If it can, sets up what that takes. */
int session_prepare_rewind(struct session *session, struct error *err);

/*
 * For the main thread. The guest then wakes as after a restore, once it has no other hold. If this
 * fails and has changed anything, it has ended the machine.
 */
int session_rewind(struct session *session, struct rewind_result *result, struct error *err);
