/* thaw as the <emulator> of a domain: a VM, with the QMP commands that libvirt adds. */
#pragma once

#include "vmm/libvirt/domain.h"
#include "vmm/libvirt/origin.h"
#include "vmm/qmp/control.h"

struct emulator {
	struct vm vm;
	struct control *control;
	struct domain domain;
	struct origin origin;
	char pty[32];
	bool from_snapshot; /* its <kernel> is one, so it cannot be reset */

	/* A save is what libvirt calls a migration to a descriptor. */
	struct save save;
	int passed_fd;
	const char *migration; /* its status; NULL before the first */
	struct error migration_error;
	uint64_t migration_start_ns, migration_done_bytes;
};

/* Whether a first argument is QEMU's, and not one of thaw's commands. */
bool emulator_is_meant(const char *argument);

/* Returns the exit status. */
int emulator_run(char **arguments);

/* The rest is between the files of libvirt/. */

extern const struct qmp_command emulator_commands[];

int emulator_reset(struct emulator *emulator, bool by_guest, struct error *err);

/* In migration.c. */
void migration_getfd(void *context, struct qmp_request *request, json_object *arguments);
void migration_closefd(void *context, struct qmp_request *request, json_object *arguments);
void migration_start(void *context, struct qmp_request *request, json_object *arguments);
void migration_cancel(void *context, struct qmp_request *request, json_object *arguments);
void migration_incoming(void *context, struct qmp_request *request, json_object *arguments);
void migration_query(void *context, struct qmp_request *request, json_object *arguments);
