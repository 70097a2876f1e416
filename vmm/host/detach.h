/*
 * Goes into the background, while the command that the user ran waits to hear how the start went.
 */
#pragma once

#include <stdbool.h>

#include "snapshot-format/base/error.h"

/*
 * Returns in a new process, with a descriptor for detach_finish(). There must be no other thread
 * yet. If that process ends first, the old one exits with its status.
 */
int detach_begin(struct error *err);

/* Unless standard error is a file, has it go to log_fd from now on. */
void detach_messages(int log_fd);

/*
 * Does that, has the old process print our id and exit with 0, and closes fd. Returns false if that
 * process has been ended meanwhile.
 */
bool detach_finish(int fd, int log_fd);
