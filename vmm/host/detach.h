/*
 * Goes into the background, while the command that the user ran waits to hear how the start went.
 */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

#include "snapshot-format/base/error.h"

/*
 * Returns in a new process, with a descriptor for detach_finish(). There must be no other thread
 * yet. If that process ends first, the old one exits with its status.
 */
int detach_begin(struct error *err);

/*
 * Its two halves, for a command that starts several. The first is as fork(), and gives each side a
 * descriptor. The second closes the old one's, and returns 0 once the new process is ready. Or else
 * it has waited for its end, and returns an exit status.
 */
pid_t detach_fork(int *fd, struct error *err);
int detach_wait(int fd, pid_t child);

/* Unless standard error is a file, has it go to log_fd from now on. */
void detach_messages(int log_fd);

/*
 * Does that, has the old process print our id and exit with 0, and closes fd. Returns false if that
 * process has been ended meanwhile.
 */
bool detach_finish(int fd, int log_fd);
