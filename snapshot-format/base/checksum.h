#pragma once

#include "snapshot-format/base/util.h"

/* XXH3-64, with the widest vector unit that the CPU has. */
uint64_t checksum(const void *data, size_t size_bytes);

#define checksum_of(...) \
	checksum((const uint64_t[]){ __VA_ARGS__ }, sizeof((const uint64_t[]){ __VA_ARGS__ }))
