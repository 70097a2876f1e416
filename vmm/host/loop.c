#include "vmm/host/loop.h"

void loop_add(struct loop *loop, struct watch *watch)
{
	watch->is_ready = false;
	LIST_INSERT_HEAD(&loop->watches, watch, link);
}

void loop_remove(struct watch *watch)
{
	LIST_REMOVE(watch, link);
}

static struct watch *take_ready(struct loop *loop)
{
	struct watch *watch;

	LIST_FOREACH(watch, &loop->watches, link) {
		if (watch->is_ready) {
			watch->is_ready = false;
			break;
		}
	}
	return watch;
}

int loop_run_once(struct loop *loop, struct error *err)
{
	uint64_t now_ns = monotonic_ns(), wait_ns = UINT64_MAX;
	struct pollfd *polled;
	struct watch *watch;

	loop->polled.size_bytes = 0;
	LIST_FOREACH(watch, &loop->watches, link) {
		struct pollfd entry = { .fd = watch->events ? watch->fd : -1,
					.events = watch->events };

		if (buffer_append(&loop->polled, &entry, sizeof(entry), err))
			return -1;
		if (watch->due_ns)
			wait_ns = MIN(wait_ns, MAX(watch->due_ns, now_ns) - now_ns);
	}
	polled = (struct pollfd *)loop->polled.data;
	if (ppoll(polled, loop->polled.size_bytes / sizeof(*polled),
		  wait_ns == UINT64_MAX ?
			  NULL :
			  &(struct timespec){ wait_ns / NS_PER_S, wait_ns % NS_PER_S },
		  NULL) < 0)
		return errno == EINTR ? 0 : fail_errno(err, "cannot wait for events");

	now_ns = monotonic_ns();
	LIST_FOREACH(watch, &loop->watches, link) {
		bool due = watch->due_ns && watch->due_ns <= now_ns;

		watch->is_ready = polled++->revents || due;
		watch->due_ns = due ? 0 : watch->due_ns;
	}
	while ((watch = take_ready(loop)))
		watch->ready(watch);
	return 0;
}

void loop_free(struct loop *loop)
{
	buffer_free(&loop->polled);
}
