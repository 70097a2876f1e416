/* Finds out which pages a guest writes while a trace is recorded, even if no byte changes. */
#pragma once

#include <sys/types.h>

#include "vmm/machine/kick.h"
#include "vmm/machine/tracker.h"

/* What the memory needs, as `more_features`. Linux has all of it from 6.7 on. */
#define UFFD_RECORDER_FEATURES \
	(UFFD_FEATURE_PAGEFAULT_FLAG_WP | UFFD_FEATURE_WP_ASYNC | UFFD_FEATURE_THREAD_ID)

struct recorder;

/* For a tracker whose memory is under asynchronous write protection. */
struct recorder *recorder_create(struct tracker *tracker, const struct kick_list *vcpus,
				 struct error *err);

/* The recorder may be NULL, except for the pager's call. */
void recorder_destroy(struct recorder *recorder);

/* For the pager: a good page has been loaded for a thread that is still asleep. */
void recorder_note_fault(struct recorder *recorder, uint64_t page, pid_t thread_id);

/* For a vCPU's thread, after it has cleared `immediate_exit` and before it enters the guest. */
void recorder_wait(struct recorder *recorder);

/* Returns the pages written so far. Call it before any are protected again or put back, too. */
const struct page_set *recorder_collect(struct recorder *recorder);
