#include "vmm/core/operation.h"

#define NEWS_INTERVAL_NS (250 * NS_PER_MS)

static void work(void *argument)
{
	struct operation *operation = argument;

	operation->status = operation->type->run(operation, &operation->error);
	operation->is_over = true;
	machine_notify(operation->machine);
}

int operation_start(struct operation_slot *slot, struct operation *operation,
		    const struct operation_type *type, struct machine *machine, struct error *err)
{
	assert(!slot->current);
	*operation = (struct operation){ operation->progressed, operation->finished, type, machine,
					 .next_news_ns = monotonic_ns() + NEWS_INTERVAL_NS };
	if (type->run && thread_start(&operation->thread, type->name, work, operation, err)) {
		if (type->finish)
			type->finish(operation);
		return -1;
	}
	slot->current = operation;
	return 0;
}

void operation_announce(struct operation *operation)
{
	operation->has_news = true;
	machine_notify(operation->machine);
}

bool operation_progress(struct operation *operation, uint64_t done, uint64_t total)
{
	uint64_t now_ns = monotonic_ns();

	if (now_ns >= operation->next_news_ns) {
		operation->next_news_ns = now_ns + NEWS_INTERVAL_NS;
		operation->total = total;
		operation->done = done;
		operation_announce(operation);
	}
	return !operation->machine->ending;
}

void operation_leave(struct operation_slot *slot)
{
	struct operation *operation = atomic_exchange(&slot->current, NULL);

	if (operation)
		machine_notify(operation->machine);
}

void operation_update(struct operation_slot *slot)
{
	struct operation *operation = slot->current;

	if (!operation)
		return;
	if (!operation->is_over && !operation->machine->ending) {
		if (atomic_exchange(&operation->has_news, false))
			operation->progressed(operation);
		return;
	}
	if (!operation->is_over)
		operation->type->cancel(operation);
	thread_join(&operation->thread);
	slot->current = NULL;
	if (operation->type->finish)
		operation->type->finish(operation);
	if (operation->finished)
		operation->finished(operation, operation->status ? &operation->error : NULL);
}
