#include "vmm/session/resume.h"

#include "vmm/host/report.h"

static int set_clock(struct agent_job *job, struct agent *agent, struct machine *machine,
		     struct error *err)
{
	const struct resume *resume = container_of(job, struct resume, job);

	agent->patient = true;
	agent->deadline_ns = monotonic_ns() + resume->limit_s * NS_PER_S;
	if (agent_connect(agent, 0, err))
		return -1;
	return agent_wake(agent, err);
}

static void start(struct resume *resume, struct machine *machine, unsigned int limit_s)
{
	struct error err;

	*resume = (struct resume){ .job.run = set_clock,
				   .task = { machine, &resume->job, .only_job = true },
				   .limit_s = limit_s,
				   .stop_count = machine->clocks.stop_count };
	if (agent_task_start(&resume->task, &err))
		machine_end(machine, ENDING_FAILURE, &err);
}

void resume_update(struct resume *resume, struct machine *machine, unsigned int limit_s)
{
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
		start(resume, machine, limit_s);
}

void resume_cancel(struct resume *resume, struct machine *machine)
{
	agent_task_stop(&resume->task);
	resume->stop_count = machine->clocks.stop_count;
	machine_woke(machine, WAKING_RESUME);
}
