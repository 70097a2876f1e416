/* A network that takes no privilege: libslirp turns the guest's frames into sockets of ours. */
#pragma once

#include "snapshot-format/base/util.h"

/* Tells the guest's agent of the addresses there. */
#define USER_NET_CMDLINE "THAW_ADDRESS=10.0.2.15/24 THAW_GATEWAY=10.0.2.2 THAW_DNS=10.0.2.3"

struct user_net;

/* Gives a descriptor that acts as a tap's with virtio headers. It stays the network's. */
struct user_net *user_net_open(bool reaches_loopback, int *fd, struct error *err);

/* Ends all its connections. It may be NULL. */
void user_net_close(struct user_net *net);
