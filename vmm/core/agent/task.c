#include "vmm/core/agent/task.h"

#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>

#include "vmm/agent/protocol.h"
#include "vmm/devices/virtio/bus.h"
#include "vmm/devices/virtio/vsock.h"
#include "vmm/host/report.h"
#include "vmm/machine/vcpu.h"

static int attach(struct agent *agent, int fd, struct error *err)
{
	return vsock_attach(container_of(agent, struct agent_task, agent)->machine, fd,
			    VSOCK_URGENT, err);
}

void agent_task_show_output(const struct agent_task *task)
{
	const char *output = task->log.output;

	if (!*output)
		return;
	report("the last output of %s:", task->log.step);
	fprintf(stderr, "%s%s", output, output[strlen(output) - 1] == '\n' ? "" : "\n");
}

static int wake_once(struct agent_task *task, struct error *err)
{
	struct agent *agent = &task->agent;
	int result = task->config->is_no_clone ?
			     agent_wake(agent, err) :
			     agent_wake_clone(agent, task->machine, task->config->settings,
					      &task->log, err);

	if (result && err->code == ENOEXEC && task->config->irreplaceable) {
		report("%s has failed; sending input anyway", task->log.step);
		agent_task_show_output(task);
		result = 0;
	}
	if (!result)
		task->machine->clocks.has_keeper = true;
	return result;
}

/* If the agent dies as it wakes the guest, the next one is asked. Input waits until one has. */
static int wake(struct agent_task *task, struct error *err)
{
	struct agent *agent = &task->agent;
	int result;

	agent->patient = true;
	do {
		result = agent_connect(agent, 0, err);
		if (!result)
			result = wake_once(task, err);
	} while (result && err->code == ECONNRESET && !agent->cancelled);
	agent->patient = false;
	if (result && (err->code == ENOEXEC || err->code == ECANCELED))
		return -1;
	/* The agent has reseeded too, so there is no need to wait for the kernel to. */
	machine_woke(task->machine, result ? WAKING_AGENT : WAKING_ALL);
	return result;
}

static int reach(struct agent_task *task, struct error *err)
{
	const struct agent_config *config = task->config;
	unsigned int wait_s = task->job || task->is_needed ? config->wait_s : config->wake_limit_s;
	bool waking = task->machine->waking & WAKING_CLOCK;
	int result = waking ? wake(task, err) : 0;

	/* The guest may be booting, or have been saved while it was. */
	if (!waking || (result && err->code == ECONNREFUSED)) {
		result = agent_connect(&task->agent, wait_s, err);
		if (!result && task->machine->restored)
			result = wake_once(task, err);
	}
	if (result && err->code == EPERM && !task->job && !task->is_needed)
		report_error(err);
	if (result)
		return -1;
	if (config->need == AGENT_WITH_TUNNELS && !(task->agent.features & AGENT_HAS_TUNNELS))
		return fail(
			err, ENOTSUP,
			"the guest's agent is too old to carry connections; make the guest again with this thaw, or reach it with commands");
	task->reached = true;
	machine_notify(task->machine);
	return 0;
}

static int run(struct agent_task *task, struct error *err)
{
	if (task->config ? reach(task, err) : agent_allocate(&task->agent, err))
		return -1;
	return task->job ? task->job->run(task->job, &task->agent, task->machine, err) : 0;
}

static void work(void *argument)
{
	struct agent_task *task = argument;

	vcpu_accept_kicks();
	task->status = run(task, &task->error);
	agent_close(&task->agent);
	task->finished = true;
	machine_notify(task->machine);
}

static int launch(struct agent_task *task, struct error *err)
{
	task->agent.attach = attach;
	task->agent.fd = -1;
	return thread_start(&task->thread, "agent", work, task, err);
}

int agent_task_start(struct agent_task *task, struct machine *machine,
		     const struct agent_config *config, struct error *err)
{
	bool has_vsock = virtio_find(machine, &vsock_type, 0);
	bool is_needed = config->need >= (has_vsock ? AGENT_IF_VSOCK : AGENT_REQUIRED) ||
			 (config->settings && config->settings->is_needed);

	*task = (struct agent_task){ machine, config->job, config, .is_needed = is_needed };
	if (!task->job && !is_needed && !(machine->restored && has_vsock))
		return 0;
	return launch(task, err);
}

int agent_task_do(struct agent_task *task, struct machine *machine, struct agent_job *job,
		  struct error *err)
{
	*task = (struct agent_task){ machine, .job = job };
	return launch(task, err);
}

bool agent_task_has_failed_guest(const struct agent_task *task)
{
	return task->finished && task->status < 0 &&
	       (task->is_needed || task->error.code == ENOEXEC);
}

void agent_task_stop(struct agent_task *task)
{
	task->agent.cancelled = true;
	/* A kick may come just before the call that it is meant to interrupt. */
	while (task->thread.started && !task->finished) {
		pthread_kill(task->thread.id, SIGKICK);
		poll(NULL, 0, 1);
	}
	thread_join(&task->thread);
}
