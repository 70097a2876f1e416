#include "vmm/session/save-thread.h"

static bool on_progress(void *context, uint64_t done, uint64_t total)
{
	struct save_thread *save_thread = context;

	job_progress_set(&save_thread->job_progress, save_thread->machine, done, total);
	return !save_thread->machine->ending && !save_thread->cancelled;
}

static void save(void *argument)
{
	struct save_thread *save_thread = argument;
	struct progress progress = { on_progress, save_thread };

	save_thread->status = machine_save(save_thread->machine, save_thread->files,
					   save_thread->output, &save_thread->request, &progress,
					   &save_thread->result, &save_thread->error);
	save_thread->finished = true;
	machine_notify(save_thread->machine);
}

int save_thread_start(struct save_thread *save_thread, struct output *output,
		      const struct save_request *request, const struct save_thread_hooks *hooks,
		      struct error *err)
{
	save_thread->request = *request;
	save_thread->hooks = *hooks;
	save_thread->output = output;
	save_thread->finished = save_thread->cancelled = false;
	job_progress_reset(&save_thread->job_progress);
	if (thread_start(&save_thread->thread, "save", save, save_thread, err)) {
		output_close(output);
		return -1;
	}
	save_thread->busy = true;
	return 0;
}

void save_thread_cancel(struct save_thread *save_thread)
{
	save_thread->cancelled = true;
	if (save_thread->busy)
		output_cancel(save_thread->output);
}

void save_thread_update(struct save_thread *save_thread)
{
	const struct save_thread_hooks *hooks = &save_thread->hooks;

	if (!save_thread->busy)
		return;
	if (save_thread->finished || save_thread->machine->ending) {
		save_thread_cancel(save_thread);
		thread_join(&save_thread->thread);
		output_close(save_thread->output);
		save_thread->busy = false;
		hooks->finished(hooks->context, &save_thread->result,
				save_thread->status ? &save_thread->error : NULL);
	} else if (atomic_exchange(&save_thread->job_progress.changed, false)) {
		hooks->progress(hooks->context, save_thread->job_progress.done,
				save_thread->job_progress.total);
	}
}
