#include "vmm/saver.h"

#define REPORT_INTERVAL_NS (250 * NS_PER_MS)

static bool on_progress(void *context, uint64_t done, uint64_t total)
{
	struct saver *saver = context;
	uint64_t now_ns = monotonic_ns();

	if (now_ns >= saver->next_report_ns) {
		saver->next_report_ns = now_ns + REPORT_INTERVAL_NS;
		saver->total = total;
		saver->done = done;
		saver->has_progress = true;
		machine_notify(saver->machine);
	}
	return !saver->machine->ending && !saver->cancelled;
}

static void *save(void *argument)
{
	struct saver *saver = argument;
	struct progress progress = { on_progress, saver };

	saver->status = machine_save(saver->machine, saver->output, &saver->request, &progress,
				     &saver->result, &saver->error);
	saver->finished = true;
	machine_notify(saver->machine);
	return NULL;
}

int saver_start(struct saver *saver, struct output *output, const struct save_request *request,
		const struct saver_hooks *hooks, struct error *err)
{
	if (saver->busy) {
		output_close(output);
		return fail(err, EBUSY,
			    "another snapshot is being written; try again when it is done");
	}
	saver->request = *request;
	saver->hooks = *hooks;
	saver->output = output;
	saver->has_progress = saver->finished = saver->cancelled = false;
	saver->next_report_ns = monotonic_ns() + REPORT_INTERVAL_NS;
	if (thread_start(&saver->thread, "saving", save, saver, err)) {
		output_close(output);
		return -1;
	}
	saver->busy = true;
	return 0;
}

void saver_cancel(struct saver *saver)
{
	saver->cancelled = true;
	if (saver->busy)
		output_cancel(saver->output);
}

void saver_update(struct saver *saver)
{
	const struct saver_hooks *hooks = &saver->hooks;

	if (!saver->busy)
		return;
	if (saver->finished || saver->machine->ending) {
		saver_cancel(saver);
		pthread_join(saver->thread, NULL);
		output_close(saver->output);
		saver->busy = false;
		hooks->finished(hooks->context, &saver->result,
				saver->status ? &saver->error : NULL);
	} else if (atomic_exchange(&saver->has_progress, false)) {
		hooks->progress(hooks->context, saver->done, saver->total);
	}
}
