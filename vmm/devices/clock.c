/* The host's wall clock, for the guest's agent. It has no state, and nothing else looks for it. */
#include <time.h>

#include "vmm/devices/clock.h"
#include "vmm/devices/device.h"

static void clock_mmio(struct machine *machine, uint64_t offset, void *data, size_t size_bytes,
		       bool write)
{
	struct timespec now;

	clock_gettime(CLOCK_REALTIME, &now);
	if (!write && size_bytes == sizeof(uint64_t))
		*(uint64_t *)data = now.tv_sec * NS_PER_S + now.tv_nsec;
}

const struct device clock_device = {
	.gpa = GPA_HOST_CLOCK,
	.mmio_bytes = sizeof(uint64_t),
	.mmio = clock_mmio,
};
