/* The program in a guest: its first process, and the agent that runs commands for the host. */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

/* Where images/ puts this program and what it needs. */
#define HOME_FOLDER "/.thaw"

/* Returns a socket, or complains and returns -1. */
int agent_listen(void);
_Noreturn void agent_serve(int listener);

/* In command.c: runs the command of an AGENT_RUN for a connection. */
void agent_run_command(int connection, char *payload, size_t size_bytes);

/* In messages.c. Each returns false once the connection is of no more use. */
bool message_send(int connection, unsigned int type, const void *payload, size_t size_bytes);
bool message_receive(int connection, unsigned int *type, void *payload, size_t *size_bytes);

/* In boot.c: loads the drivers, and mounts the file systems. Returns whether there is vsock. */
bool boot_prepare(void);

/* In network.c: brings up the loopback, and eth0 if the kernel's command line gave an address. */
void network_configure(void);
