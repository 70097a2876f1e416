#include "vmm/session/agent/errand.h"

#include <poll.h>
#include <signal.h>

#include "vmm/devices/virtio/bus.h"
#include "vmm/devices/virtio/vsock.h"
#include "vmm/host/report.h"

static int attach(struct agent *agent, int fd, struct error *err)
{
	return vsock_attach(container_of(agent, struct errand, agent)->machine, fd, true, err);
}

/* If the agent dies as it wakes the guest, the next one is asked. Input waits until one has. */
static int wake(struct errand *errand, struct error *err)
{
	struct agent *agent = &errand->agent;
	int result;

	agent->patient = true;
	do {
		result = agent_connect(agent, 0, err);
		if (!result)
			result = agent_wake(agent, err);
	} while (result && err->code == ECONNRESET && !agent->cancelled);
	agent->patient = false;
	/* The agent has reseeded too, so there is no need to wait for the kernel to. */
	machine_woke(errand->machine, result ? WAKING_CLOCK : WAKING_ALL);
	return result;
}

static int run(struct errand *errand, struct error *err)
{
	bool waking = errand->machine->waking & WAKING_CLOCK;
	int result = waking ? wake(errand, err) : 0;

	/* The guest may be booting, or have been saved while it was. */
	if (!waking || (result && err->code == ECONNREFUSED)) {
		result = agent_connect(&errand->agent, errand->wait_s, err);
		if (!result && errand->machine->restored)
			result = agent_wake(&errand->agent, err);
	}
	if (result && err->code == EPERM && !errand->command)
		report_error(err);
	if (result || !errand->command)
		return result;
	return agent_run(&errand->agent, errand->command, errand->flags, err);
}

static void *work(void *argument)
{
	struct errand *errand = argument;

	pthread_setname_np(pthread_self(), "thaw-errand");
	vcpu_accept_kicks();
	errand->status = run(errand, &errand->error);
	agent_close(&errand->agent);
	errand->finished = true;
	machine_notify(errand->machine);
	return NULL;
}

int errand_start(struct errand *errand, struct error *err)
{
	struct machine *machine = errand->machine;

	if (!errand->command && !(machine->restored && virtio_bus_find(machine, &vsock_type, 0)))
		return 0;
	errand->agent.attach = attach;
	errand->agent.fd = -1;
	errand->started = !thread_start(&errand->thread, "errand", work, errand, err);
	return errand->started ? 0 : -1;
}

void errand_stop(struct errand *errand)
{
	if (!errand->started)
		return;
	errand->agent.cancelled = true;
	/* A kick may come just before the call that it is meant to interrupt. */
	while (!errand->finished) {
		pthread_kill(errand->thread, SIGKICK);
		poll(NULL, 0, 1);
	}
	pthread_join(errand->thread, NULL);
	errand->started = false;
}
