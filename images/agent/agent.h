/* The program in a guest: its first process, and the agent that runs commands for the host. */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

#include "vmm/session/agent/protocol.h"

/* Where images/ puts this program and what it needs. */
#define HOME_FOLDER "/.thaw"

/* Made when the guest is about to be saved by `thaw build`. */
#define SETTLED_FILE HOME_FOLDER "/settled"

struct listeners {
	int commands, tunnels;
};

/* In server.c. If it cannot it complains, and `commands` is -1. */
struct listeners agent_listen(void);

/* Serves until a SIGTERM. If that is from the first process, the commands under way may finish. */
_Noreturn void agent_serve(struct listeners listeners);

/* In agent.c. The first comes before any thread; the second serves a connection to AGENT_PORT. */
void agent_prepare(void);
void agent_converse(int connection);

/* What the host has sent ahead of a command. */
struct preamble {
	char *options; /* may be NULL */
	size_t options_bytes;
	bool wants_terminal;
	struct agent_size size;
};

/* In command.c: shields the agent from SIGPIPE and the OOM killer, as its commands will not be. */
void command_prepare(void);

/* Runs the command of an AGENT_RUN for a connection. */
void agent_run_command(int connection, char *payload, size_t size_bytes,
		       const struct preamble *preamble);

/* In tunnel.c: serves a connection to AGENT_TUNNEL_PORT. */
void tunnel_serve(int host);
bool tunnel_probe(struct agent_tunnel tunnel);

/* In settle.c: does what AGENT_SETTLE asks. */
bool settle(bool begin);

/* In messages.c. Each returns false once the connection is of no more use. */
bool message_send(int connection, unsigned int type, const void *payload, size_t size_bytes);
bool message_receive(int connection, unsigned int *type, void *payload, size_t *size_bytes);

/* In boot.c: loads the drivers, and enters the root file system. Returns whether there is vsock. */
bool boot_prepare(void);

/* In modules.c. The first returns whether there is vsock; the second acts as modprobe. */
bool modules_load_drivers(void);
bool modules_load_on_demand(const char *alias);

/* In attributes.c: sets the extended attributes that an initramfs cannot carry. */
void attributes_restore(void);

/* In container.c: gives programs the mounts, files, limits and variables that a container has. */
void container_set_up(void);

/* In clock.c: sets the wall clock from the host's. Returns false if the VMM has no port for that.
 */
bool clock_follow_host(void);

/* In network.c: brings up the loopback, and eth0 if the kernel's command line gave an address. */
void network_configure(void);
bool network_has_cards(void);

/* Forgets the MAC addresses that the guest has learnt, which may be others after a restore. */
void network_forget_neighbours(void);

/* In files.c. Makes the folder, and complains if the mount fails. */
void mount_at(const char *type, const char *folder, unsigned long flags, const char *options);

/* Writes to a file of /proc or /sys that this kernel may not have. */
void write_setting(const char *path, const char *text);
