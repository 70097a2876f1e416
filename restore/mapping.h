/* Memory that is laid out for huge pages. */
#pragma once

#include "snapshot-format/base/window.h"

#define HUGE_PAGE_BYTES	  (2 * MIB)
#define HUGE_PAGE_PAGES	  512
#define HUGE_PAGE_WINDOWS 8

/* Never written. It is not const so that it takes no room in the program's file. */
extern uint8_t zero_block[HUGE_PAGE_BYTES];

/* As mmap() from the start of a file, or of none for fd -1. Returns NULL, and sets errno. */
uint8_t *map_aligned(uint64_t size_bytes, int sharing, int fd);
