/* The name server of a user network, which answers as the host's own resolver does. */
#pragma once

#include "snapshot-format/base/util.h"

/*
 * Returns whether an Ethernet frame is a query by UDP for `address`. If so, the answer goes to a
 * copy of reply_fd some time later, as a frame with a virtio header.
 */
bool resolver_take(const uint8_t *frame, size_t size_bytes, uint32_t address, int reply_fd);
