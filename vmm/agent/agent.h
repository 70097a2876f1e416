/* The program in a guest: its first process, and the agent that runs commands for the host. */
#pragma once

#include <stdbool.h>
#include <stdio.h>
#include <sys/types.h>

#include "vmm/agent/protocol.h"

/* Where images/ puts this program and what it needs. */
#define HOME_FOLDER "/.thaw"

/* Made when the guest is about to be saved by `thaw build`. */
#define SETTLED_FILE HOME_FOLDER "/settled"

/* For the guest's programs: see docs/deploy.md. */
#define WAKE_SOCKET    HOME_FOLDER "/wake"
#define WAKE_COUNT     HOME_FOLDER "/wakes"
#define VARIABLES_FILE HOME_FOLDER "/variables" /* as for AGENT_OPTIONS; it only grows */
#define HOOK_FOLDER    "/etc/thaw/wake.d"

/* What vmm/agent/runtimes has for Python, Node.js and OpenSSL, unless it was left out. */
#define RUNTIMES_FOLDER HOME_FOLDER "/runtimes"

#define COUNT(array) (sizeof(array) / sizeof(*(array)))

struct listeners {
	int commands, tunnels, waiters;
};

/* In server.c. If it cannot it complains, and `commands` is -1. */
struct listeners agent_listen(void);

/* Serves until a SIGTERM. If that is from the first process, the commands under way may finish. */
_Noreturn void agent_serve(struct listeners listeners);

/* In agent.c: serves a connection to AGENT_PORT. */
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

/* Runs a command with no input, and sends its output to the host. Returns its exit status. */
uint8_t command_run_hook(int connection, char **words);

/* In wake.c. The first comes before any thread. The others serve the messages of their names. */
void wake_prepare(void);
struct agent_awake wake_kernel(const struct agent_wake *news);
bool wake_take_secret(struct agent_secret *secret, size_t size_bytes);
bool wake_clone(int connection, const struct agent_wake *news, const struct preamble *preamble);

/* In hooks.c. The second returns the status of the first hook that fails, or 0. */
void hooks_prepare(void);
uint8_t hooks_run(int connection);

/* Writes a line for each script that would be a hook if it were executable. */
void hooks_warn(FILE *out);

/* In waiters.c, which has the programs that are connected to WAKE_SOCKET. */
int waiters_listen(void);
void waiters_prepare(int listener);
void waiters_accept(void);

/* Returns once each has done its work. If one fails, or the host goes, it returns false at once. */
bool waiters_wake(int connection);

/*
 * Tells vmm/agent/runtimes that a save is near. Those that do not answer are not waited for again.
 */
void waiters_before_save(void);

/* Whether a process waits, and by which of vmm/agent/runtimes. */
enum waiting {
	WAITS_NOT,
	WAITS_ITSELF,
	WAITS_AS_NODE,
	WAITS_AS_PYTHON,
	WAITS_AS_SEEDED_PYTHON,
};

enum waiting waiters_find(pid_t pid);

/* In runtimes.c: sets the variables that have Node.js and OpenSSL load vmm/agent/runtimes. */
void runtimes_set_up(void);

/* Returns a NODE_OPTIONS=... for free() with our part added to `value`, or NULL if none is due. */
char *runtimes_node_options(const char *value);

/* In survey.c: does what AGENT_SURVEY asks. */
bool survey(int connection);

/*
 * In stop.c. Ends the program, whose id may be -1, and then all else. Returns the wait status of a
 * program that did not stop cleanly, or 0.
 */
int stop_processes(pid_t program);

/* In tunnel.c: serves a connection to AGENT_TUNNEL_PORT. */
void tunnel_serve(int host);
bool tunnel_probe(struct agent_tunnel tunnel);

/* In copy.c: takes the words after TREE_VERB. */
bool copy_files(int count, char **words);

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

/* In host-page.c. The first comes before the others, and before any thread. */
void host_page_map(void);
void host_page_tell_end(int status);

/* Sets the wall clock from the host's. Returns false if the VMM has no device for that. */
bool clock_follow_host(void);

/* The same, if the guest's clocks have stood still since. */
void clock_catch_up(void);

/* In network.c: brings up the loopback, and eth0 if the kernel's command line gave an address. */
void network_configure(void);
bool network_has_cards(void);

/* Forgets the MAC addresses that the guest has learnt, which may be others after a restore. */
void network_forget_neighbours(void);

/* In files.c. Makes the folder, and complains if the mount fails. */
void mount_at(const char *type, const char *folder, unsigned long flags, const char *options);

/* Writes to a file of /proc or /sys that this kernel may not have. */
void write_setting(const char *path, const char *text);

/* Reads the start of a file of /proc/PID as a string. Returns its size, which is 0 on failure. */
size_t read_about(pid_t pid, const char *name, char *text, size_t room_bytes);

/* Calls a function for each process, other than ours and the kernel's. */
void for_each_program(void (*visit)(pid_t pid, void *context), void *context);
