/*
 * Whatever a guest has yet to do when it is saved, every clone does again: a compiler at work in
 * the background, writing files back, reporting free pages. So a build waits for all that to end.
 */
#include <time.h>

#include "vmm/build/build.h"
#include "vmm/devices/virtio/balloon.h"

#define STEP_MS 250

/* Linux reports free pages every two seconds, for as long as it has any. */
#define UNREPORTED_STEPS 10
#define FEW_BYTES	 MIB

#define IDLE_STEPS	 4
#define IDLE_CPU_PERCENT 20

#define LIMIT_S 45

static uint64_t vcpu_time_ns(const struct machine *machine)
{
	uint64_t sum_ns = 0;

	for (unsigned int i = 0; i < machine->model.vcpu_count; i++) {
		struct timespec used;
		clockid_t clock;

		if (!pthread_getcpuclockid(machine->vcpus[i].thread.id, &clock) &&
		    !clock_gettime(clock, &used))
			sum_ns += used.tv_sec * NS_PER_S + used.tv_nsec;
	}
	return sum_ns;
}

/* Returns false if the limit comes first. */
static bool wait_until_quiet(const struct agent *agent, const struct machine *machine)
{
	uint64_t reported_bytes = balloon_reported_bytes(machine), used_ns = vcpu_time_ns(machine);
	unsigned int unreported_steps = 0, idle_steps = 0;

	for (int step = 0; step < LIMIT_S * 1000 / STEP_MS && !agent->cancelled; step++) {
		uint64_t bytes_before = reported_bytes, ns_before = used_ns;

		poll(NULL, 0, STEP_MS);
		reported_bytes = balloon_reported_bytes(machine);
		used_ns = vcpu_time_ns(machine);
		unreported_steps =
			reported_bytes - bytes_before < FEW_BYTES ? unreported_steps + 1 : 0;
		idle_steps = used_ns - ns_before < STEP_MS * NS_PER_MS * IDLE_CPU_PERCENT / 100 ?
				     idle_steps + 1 :
				     0;
		if (unreported_steps >= UNREPORTED_STEPS && idle_steps >= IDLE_STEPS)
			return true;
	}
	return agent->cancelled;
}

int build_settle(struct agent *agent, struct machine *machine, unsigned int wait_s,
		 struct error *err)
{
	if (agent_ask(agent, AGENT_SETTLE, &(uint8_t){ true }, 1, wait_s, err) < 0)
		return -1;
	if (!wait_until_quiet(agent, machine))
		report("the guest is still busy after %d seconds, and is saved as it is", LIMIT_S);
	return agent_ask(agent, AGENT_SETTLE, &(uint8_t){ false }, 1, wait_s, err) < 0 ? -1 : 0;
}
