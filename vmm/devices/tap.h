/* The host's end of a network card. */
#pragma once

#include "vmm/devices/options.h"

#define TAP_NAME_BYTES 16 /* with the NUL */

/* Attaches to a tap device that exists. Each frame then has a virtio header of this size. */
int tap_open(const char *name, int header_bytes, struct error *err);

/* Likewise for one that is open. Takes over fd even on failure, and finds out its name. */
int tap_adopt(int fd, char name[TAP_NAME_BYTES], int header_bytes, struct error *err);

/* Takes a unicast address that is not all zeros, with colons or hyphens. */
bool parse_mac(const char *text, uint8_t mac[MAC_BYTES]);
