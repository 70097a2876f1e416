/* Nothing of this device is saved, and nothing but the agent looks for it. */
#include "vmm/board/agent-page.h"

#include <time.h>

#include "vmm/devices/device.h"
#include "vmm/devices/virtio/vsock.h"

static uint64_t tell_time(struct machine *machine)
{
	struct timespec now;

	machine->clocks.has_keeper = vsock_is_running(machine);
	clock_gettime(CLOCK_REALTIME, &now);
	return now.tv_sec * NS_PER_S + now.tv_nsec;
}

static void agent_page_mmio(struct machine *machine, uint64_t offset, void *data, size_t size_bytes,
			    bool write)
{
	uint64_t *field = data;

	if (size_bytes != sizeof(*field))
		return;
	if (!write && offset == offsetof(struct agent_page, time_ns))
		*field = tell_time(machine);
	else if (!write && offset == offsetof(struct agent_page, stop_count))
		*field = machine->clocks.stop_count;
	else if (write && offset == offsetof(struct agent_page, end_status))
		machine->devices->end_status = (uint16_t)*field;
}

static void agent_page_reset(struct machine *machine)
{
	machine->clocks.has_keeper = false;
	machine->devices->end_status = 0;
}

const struct device agent_page_device = {
	.gpa = GPA_AGENT_PAGE,
	.mmio_bytes = sizeof(struct agent_page),
	.mmio = agent_page_mmio,
	.reset = agent_page_reset,
};
