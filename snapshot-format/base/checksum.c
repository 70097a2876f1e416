#include "snapshot-format/base/checksum.h"

#include <xxhash.h>

/* Run-time dispatch is optional. Debian's shared xxHash has it, and its static one does not. */
__attribute__((weak)) XXH64_hash_t XXH3_64bits_dispatch(const void *data, size_t size_bytes);

/* xxHash picks its vector unit on first use, without a lock. Have it pick before threads exist. */
__attribute__((constructor)) static void choose_vector_unit(void)
{
	static const uint8_t long_input[KIB];
	volatile uint64_t sum = checksum(long_input, sizeof(long_input));

	(void)sum;
}

uint64_t checksum(const void *data, size_t size_bytes)
{
	return (XXH3_64bits_dispatch ?: XXH3_64bits)(data, size_bytes);
}
