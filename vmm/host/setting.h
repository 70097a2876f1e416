/* The kernel's settings, in /proc/sys and /sys. */
#pragma once

#include <stdbool.h>

/* Looks in the first line. A setting that this kernel lacks has no text. */
bool setting_has(const char *path, const char *text);
