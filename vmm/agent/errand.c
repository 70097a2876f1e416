#include "vmm/agent/errand.h"

#include <poll.h>
#include <signal.h>

#include "vmm/report.h"
#include "vmm/virtio/vsock.h"

static int attach(struct agent *agent, int fd, struct error *err)
{
	return vsock_attach(container_of(agent, struct errand, agent)->machine, fd, true, err);
}

static int run(struct errand *errand, struct error *err)
{
	struct machine *machine = errand->machine;

	int result = agent_connect(&errand->agent, errand->command ? errand->wait_s : 0, err);

	if (!result && machine->restored)
		result = agent_wake(&errand->agent, err);
	if (result && err->code == EPERM && !errand->command)
		report_error(err);
	/* The agent has reseeded too, so there is no need to wait for the kernel to. */
	machine_woke(machine, result ? WAKING_CLOCK : WAKING_ALL);
	return result || !errand->command ?
		       result :
		       agent_run(&errand->agent, errand->command, errand->flags, err);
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
	if (!errand->command && !(errand->machine->waking & WAKING_CLOCK))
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
