#pragma once

#include "vmm/cli/cli.h"
#include "vmm/qmp/client.h"

typedef int control_talk(struct qmp_client *client, const void *context, struct error *err);

/* Connects, talks, and reports any error. Returns the exit status. */
int cli_with_control(const char *path, control_talk *talk, const void *context);

/* The same for a subcommand whose only argument is CONTROL. */
int cli_run_on_control(const struct command *command, int argc, char **argv, control_talk *talk);

/* Likewise with --json too. The context points to a bool that says whether it was given. */
int cli_run_on_control_with_json(const struct command *command, int argc, char **argv,
				 control_talk *talk);

/* Adds a path as an absolute one, since the VM has a current folder of its own. */
int cli_add_path(json_object *arguments, const char *key, const char *path, struct error *err);

/* The arguments "path" and "digest", each if it is given. Returns NULL on failure. */
json_object *cli_describe_snapshot(const char *path, const struct pin *pin, struct error *err);

/* As qmp_call(), for a command that reports its progress. */
int cli_call_with_meter(struct qmp_client *client, const char *command, json_object *arguments,
			const char *label, json_object **result, struct error *err);
