/* The page server's second process. */
#pragma once

#include "restore/server/config.h"
#include "restore/server/table.h"

/* Exits with 0 once the table is closed and every client is done. */
__attribute__((noreturn)) void worker_run(const struct server_config *config,
					  struct page_source *source, struct table *table,
					  int signal_fd, pid_t supervisor);
