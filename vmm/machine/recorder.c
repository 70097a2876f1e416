/*
 * Pages are installed write-protected, and the kernel lifts that at the first write. This alone
 * would find nearly every page written: KVM leaves a missing page to a worker thread, which asks
 * for write access whatever the guest was doing.
 *
 * So when the faulter is not one of our threads, we let it have the page and then protect that
 * again. The vCPUs stay out of the guest meanwhile, or a write of theirs could be missed.
 */
#include "vmm/machine/recorder.h"

#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "restore/tracking/pagemap.h"

/* For the worker to take its page. If it is later than this, the page counts as written. */
#define WORKER_LIMIT_NS (200 * NS_PER_MS)

struct recorder {
	const struct lazy_memory *memory;
	struct tracker *tracker;
	const struct kick_list *vcpus;
	struct pagemap pagemap;
	pthread_mutex_t gate;
	struct page_set written;
};

struct recorder *recorder_create(struct tracker *tracker, const struct kick_list *vcpus,
				 struct error *err)
{
	const struct lazy_memory *memory = tracker->memory;
	struct recorder *recorder = allocate(sizeof(*recorder), err);
	uint64_t page_count = memory->size_bytes / PAGE_BYTES;

	if (!recorder)
		return NULL;
	recorder->memory = memory;
	recorder->tracker = tracker;
	recorder->vcpus = vcpus;
	pthread_mutex_init(&recorder->gate, NULL);
	if (pagemap_open(&recorder->pagemap, memory->host, page_count, memory->kind, err) ||
	    page_set_init(&recorder->written, page_count, err)) {
		recorder_destroy(recorder);
		return NULL;
	}
	return recorder;
}

void recorder_destroy(struct recorder *recorder)
{
	if (!recorder)
		return;
	page_set_free(&recorder->written);
	pagemap_close(&recorder->pagemap);
	free(recorder);
}

/* False, too, for a thread that /proc does not show. */
static bool is_runnable(pid_t thread_id)
{
	char text[128] = "";
	const char *name_end;
	int fd;

	snprintf(text, sizeof(text), "/proc/%d/stat", thread_id);
	fd = open(text, O_RDONLY | O_CLOEXEC);
	if (fd < 0)
		return false;
	name_end = read(fd, text, sizeof(text) - 1) > 0 ? strrchr(text, ')') : NULL;
	close(fd);
	return name_end && !strncmp(name_end, ") R", strlen(") R"));
}

/* The worker may have found the page before it fell asleep, and so have written already. */
static void undo_workers_write(struct recorder *recorder, uint64_t page, pid_t worker)
{
	const struct lazy_memory *memory = recorder->memory;
	const struct pagemap *pagemap = &recorder->pagemap;
	uint64_t deadline_ns = monotonic_ns() + WORKER_LIMIT_NS;

	uffd_wake(&memory->uffd, (uintptr_t)memory->host + page * PAGE_BYTES, PAGE_BYTES);
	while (!pagemap_is_written(pagemap, page)) {
		if (monotonic_ns() > deadline_ns)
			return;
		sched_yield();
	}
	/* A device may be writing too, which a diff or a rewind must not miss. */
	tracker_note_change(recorder->tracker, page * PAGE_BYTES, PAGE_BYTES);
	/* The worker looks at the page once more, and would fault again if it were protected. */
	do {
		sched_yield();
	} while (is_runnable(worker) && monotonic_ns() < deadline_ns);
	pagemap_protect(pagemap, page);
}

void recorder_note_fault(struct recorder *recorder, uint64_t page, pid_t thread_id)
{
	if (!tgkill(getpid(), thread_id, 0))
		return;
	pthread_mutex_lock(&recorder->gate);
	kick_first(recorder->vcpus, MAX_VCPUS);
	undo_workers_write(recorder, page, thread_id);
	pthread_mutex_unlock(&recorder->gate);
}

void recorder_wait(struct recorder *recorder)
{
	if (!recorder)
		return;
	pthread_mutex_lock(&recorder->gate);
	pthread_mutex_unlock(&recorder->gate);
}

/* This fails once a live snapshot has taken the protection over, and adds nothing then. */
const struct page_set *recorder_collect(struct recorder *recorder)
{
	struct error ignored;

	if (!recorder)
		return NULL;
	pthread_mutex_lock(&recorder->gate);
	pagemap_find_unprotected(recorder->memory, &recorder->written, &ignored);
	pthread_mutex_unlock(&recorder->gate);
	return &recorder->written;
}
