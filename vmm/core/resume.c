#include "vmm/core/resume.h"

#include "vmm/host/report.h"

static int set_clock(struct agent_job *job, struct agent *agent, struct machine *machine,
		     struct error *err)
{
	const struct resume *resume = container_of(job, struct resume, job);

	agent->patient = true;
	agent->deadline_ns = monotonic_ns() + resume->config->wake_limit_s * NS_PER_S;
	if (agent_connect(agent, 0, err))
		return -1;
	return agent_wake(agent, err);
}

static void begin(struct resume *resume, struct machine *machine)
{
	struct error err;

	resume->job.run = set_clock;
	resume->stop_count = machine->clocks.stop_count;
	if (agent_task_do(&resume->task, machine, &resume->job, &err))
		machine_end(machine, ENDING_FAILURE, &err);
}

static void update(struct part *part)
{
	struct resume *resume = container_of(part, struct resume, part);
	struct machine *machine = part->machine;
	bool is_due = resume->stop_count != machine->clocks.stop_count;

	if (machine->holds || (resume->task.thread.started && !resume->task.finished))
		return;
	if (resume->task.thread.started) {
		agent_task_stop(&resume->task);
		if (!is_due && resume->task.status)
			report("the guest's agent has not answered after its pause, so its wall clock is behind");
		if (!is_due)
			machine_woke(machine, WAKING_RESUME);
	}
	if (is_due && !machine->clocks.keeper_looks)
		begin(resume, machine);
}

static void reset(struct part *part)
{
	struct resume *resume = container_of(part, struct resume, part);

	agent_task_stop(&resume->task);
	resume->stop_count = part->machine->clocks.stop_count;
	machine_woke(part->machine, WAKING_RESUME);
}

const struct part_ops resume_ops = { .update = update, .reset = reset };
