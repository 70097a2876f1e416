/* The options that `run` and `restore` share. */
#pragma once

#include "vmm/cli/command.h"
#include "vmm/cli/devices.h"
#include "vmm/session/session.h"

struct session_arguments {
	struct session_options options;
	struct device_arguments devices;
	struct command_arguments task;
	const char *snapshot_on, *exit_on, *wake_limit, *tracking, *keep;
	const char *access_log; /* of a pool */
	const char *name_text;
	struct name name;
	struct text_list publish, secrets;
	bool restoring;
	bool clones; /* it takes variables and secrets for a guest, in `settings` */
	struct clone_settings settings;
};

/* clang-format off */
#define SESSION_ARGUMENTS(given)                                     \
	{ "disk", .list = &(given).devices.disks },                  \
	{ "net", .list = &(given).devices.nets },                    \
	{ "vsock", .text = &(given).options.vm.devices.vsock_path }, \
	{ "console", .text = &(given).options.console },             \
	{ "control", .text = &(given).options.control },             \
	{ "name", .text = &(given).name_text },                      \
	{ "exit-on", .text = &(given).exit_on },                     \
	{ "no-seccomp", .flag = &(given).options.vm.no_seccomp },    \
	{ "snapshot", .text = &(given).options.snapshot },           \
	{ "snapshot-on", .text = &(given).snapshot_on },             \
	{ "stats", .text = &(given).options.stats },                 \
	{ "track-writes", .text = &(given).tracking },               \
	{ "wake-limit", .text = &(given).wake_limit },               \
	COMMAND_ARGUMENTS((given).task, true)

/* A guest that arrives by migration does not have these, since they could end it. */
#define SERVICE_ARGUMENTS(given)                                 \
	{ "publish", .list = &(given).publish, .letter = 'p' },  \
	{ "detach", .flag = &(given).options.detach, .letter = 'd' }
/* clang-format on */

#define HELP_PUBLISH                                                                                  \
	"  -p, --publish [ADDRESS:]PORT:GUEST_PORT\n"                                                 \
	"                      carry TCP connections to a port of the guest's loopback; ADDRESS is\n" \
	"                      127.0.0.1 by default, and PORT 0 picks a free one; may be repeated\n"
#define HELP_NAME \
	"  --name NAME         the same, on a socket that NAME stands for; 'thaw ps' lists the names\n"
#define HELP_KEEP \
	"  --keep SIZE         how much of the written memory stays mapped in a rewind (default 64M)\n"
#define HELP_SECRET \
	"  --secret NAME=FILE  give the guest FILE as /run/secrets/NAME; may be repeated\n"
#define HELP_WAKE_LIMIT                                                                           \
	"  --wake-limit SECONDS\n"                                                                \
	"                      how long a restored guest may take to reseed, set its clock and\n" \
	"                      run its hooks, before which it gets no input (default 60)\n"
#define HELP_SERVICE \
	HELP_PUBLISH \
	"  -d, --detach        go on in the background once the guest is ready, and print the process id\n"

#define HELP_SESSION                                                                                      \
	"  --vsock SOCKET      listen for connections to the guest's vsock ports\n"                       \
	"  --control SOCKET    listen for 'thaw exec', 'thaw snapshot' and other QMP clients\n" HELP_NAME \
	"  --console FILE      add the console's output to FILE, and not to standard output\n"            \
	"  --exit-on TEXT      exit once the console prints TEXT\n" HELP_NO_SECCOMP                       \
	"  --snapshot OUT      save the guest and exit, once COMMAND has succeeded\n"                     \
	"  --snapshot-on TEXT  or else once the console prints TEXT\n"                                    \
	"  --stats FILE        write statistics as JSON at the end\n"                                     \
	"  --track-writes HOW  for diffs, live snapshots and pre-copy: uffd (the default with\n"          \
	"                      --control), kvm or off\n" HELP_WAKE_LIMIT HELP_COMMAND "\n"                \
	"COMMAND runs in the guest on our standard streams, and the VM ends with it and its status.\n"    \
	"Without one, those are the guest's console. On a terminal, Ctrl-A x then quits.\n"

/*
 * Returns as cli_parse() does. `inputs` is a list of files not to overwrite, any of them NULL. Free
 * its command and its settings afterwards.
 */
int cli_check_session(const struct command *command, struct session_arguments *given,
		      const char *const *inputs, size_t input_count);

/* Likewise for a text to wait for, which may be NULL. */
int cli_check_text(const struct command *command, const char *text);

/* Likewise for the values of an option that names ports. */
int cli_parse_ports(const struct command *command, enum port_kind kind,
		    const struct text_list *texts, struct port_list *ports);

/* Likewise for --memory and --cpus, either of which may be NULL. */
int cli_parse_shape(const struct command *command, const char *memory, const char *cpus,
		    uint64_t *ram_bytes, unsigned int *vcpu_count);

/* Likewise for --cpu. */
int cli_parse_level(const struct command *command, const char *text, enum cpu_level *level);
