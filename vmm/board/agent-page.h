/* Device memory for the guest's agent. Each field is read or written whole. */
#pragma once

#include <stdint.h>

#define GPA_AGENT_PAGE 0xd0101000

struct agent_page {
	int64_t time_ns;     /* the host's, since 1970 */
	uint64_t stop_count; /* changes whenever the guest's clocks have stood still */
	uint64_t end_status; /* written before it powers off: its program's, as from waitpid() */
};
