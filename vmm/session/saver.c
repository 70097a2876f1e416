#include "vmm/session/saver.h"

static bool on_progress(void *context, uint64_t done, uint64_t total)
{
	struct saver *saver = context;

	gauge_set(&saver->gauge, saver->machine, done, total);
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
	saver->request = *request;
	saver->hooks = *hooks;
	saver->output = output;
	saver->finished = saver->cancelled = false;
	gauge_reset(&saver->gauge);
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
	} else if (atomic_exchange(&saver->gauge.changed, false)) {
		hooks->progress(hooks->context, saver->gauge.done, saver->gauge.total);
	}
}
