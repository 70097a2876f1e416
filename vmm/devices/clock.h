#pragma once

/* Eight bytes of device memory, which give the host's time in nanoseconds since 1970. */
#define GPA_HOST_CLOCK 0xd0101000
