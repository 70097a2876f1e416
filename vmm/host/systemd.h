/* The two protocols of a service, from sd_listen_fds(3) and sd_notify(3). */
#pragma once

#include "vmm/host/ports.h"

/* Gives the ports any sockets that were passed to this process. It must not have forked. */
int systemd_take_sockets(struct port_list *ports, struct error *err);

/* Sends lines such as "READY=1", if anything is waiting for them. */
void systemd_notify(const char *state);
