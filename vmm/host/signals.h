/* The signals that ask a process to end. */
#pragma once

#include "snapshot-format/base/error.h"

/* Blocks them, and `also` unless that is 0. Returns a signalfd for them. SIGPIPE is ignored. */
int signals_watch(int also, struct error *err);
