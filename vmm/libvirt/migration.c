/* Saving and restoring, in the terms of QEMU's migration. */
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

#include "vmm/libvirt/emulator.h"

static void set_status(struct emulator *emulator, const char *status)
{
	json_object *data = json_object_new_object();

	emulator->migration = status;
	json_add_text(data, "status", status);
	qmp_event(emulator->control->server, "MIGRATION", data);
}

/* libvirt passes one descriptor at a time, so its name does not matter. */
void migration_getfd(void *context, struct qmp_request *request, json_object *arguments)
{
	struct emulator *emulator = context;

	close_if_open(emulator->passed_fd);
	emulator->passed_fd = qmp_take_fd(request);
	if (emulator->passed_fd < 0)
		qmp_fail(request, "getfd needs a descriptor, sent with SCM_RIGHTS");
	else
		qmp_return(request, NULL);
}

void migration_closefd(void *context, struct qmp_request *request, json_object *arguments)
{
	struct emulator *emulator = context;

	close_if_open(emulator->passed_fd);
	emulator->passed_fd = -1;
	qmp_return(request, NULL);
}

static void on_progressed(struct operation *operation)
{
	struct emulator *emulator = container_of(operation, struct emulator, save.operation);

	emulator->migration_done_bytes = (double)operation->done / (double)operation->total *
					 (double)emulator->domain.ram_bytes;
}

static void on_finished(struct operation *operation, const struct error *err)
{
	struct emulator *emulator = container_of(operation, struct emulator, save.operation);

	if (err)
		emulator->migration_error = *err;
	else
		emulator->migration_done_bytes = emulator->domain.ram_bytes;
	set_status(emulator, !err ? "completed" : err->code == ECANCELED ? "cancelled" : "failed");
}

static int start(struct emulator *emulator, const char *uri, struct error *err)
{
	struct vm *vm = &emulator->vm;
	int fd = emulator->passed_fd;
	struct output *output;
	struct stat status;

	if (!uri || strncmp(uri, "fd:", strlen("fd:")) != 0 || fstat(fd, &status) ||
	    S_ISSOCK(status.st_mode))
		return fail(
			err, ENOTSUP,
			"thaw does not support migration through libvirt; use 'virsh save' and 'virsh restore'");
	if (vm_check(vm, VM_SAVE, err))
		return -1;
	emulator->passed_fd = -1;
	fcntl(fd, F_SETFL, fcntl(fd, F_GETFL) | O_NONBLOCK); /* so that it can be cancelled */
	output = output_from_fd(fd, "the image", err);
	if (!output)
		return -1;
	control_stop(emulator->control);
	emulator->save.operation.progressed = on_progressed;
	emulator->save.operation.finished = on_finished;
	if (save_start(&emulator->save, vm, output, &(struct save_request){ 0 }, err))
		return -1;
	emulator->migration_start_ns = monotonic_ns();
	emulator->migration_done_bytes = 0;
	/* libvirt takes a reply that comes before these for a save that never began. */
	set_status(emulator, "setup");
	set_status(emulator, "active");
	return 0;
}

void migration_start(void *context, struct qmp_request *request, json_object *arguments)
{
	struct error err;

	qmp_conclude(request, start(context, json_get_text(arguments, "uri"), &err), &err);
}

void migration_cancel(void *context, struct qmp_request *request, json_object *arguments)
{
	save_cancel(&((struct emulator *)context)->save);
	qmp_return(request, NULL);
}

/* The guest has been restored already, so there is only the story to tell. */
void migration_incoming(void *context, struct qmp_request *request, json_object *arguments)
{
	const char *uri = json_get_text(arguments, "uri") ?: "";
	struct emulator *emulator = context;
	char expected[32];

	snprintf(expected, sizeof(expected), "fd:%d", emulator->origin.fd);
	if (!emulator->domain.incoming || strcmp(uri, expected) != 0) {
		qmp_fail(request,
			 "thaw can restore only from the descriptor that it was started with");
		return;
	}
	set_status(emulator, "active");
	set_status(emulator, "completed");
	emulator->migration = NULL;
	qmp_return(request, NULL);
}

/*
 * libvirt asks this just before it opens a file to save to. For a domain that is paused already,
 * which is sent no "stop", it is the only warning.
 */
void migration_query(void *context, struct qmp_request *request, json_object *arguments)
{
	json_object *result = json_object_new_object(), *ram;
	struct emulator *emulator = context;
	struct error err;

	if (origin_make_safe(&emulator->origin, &err))
		json_object_array_add(json_add_array(result, "blocked-reasons"),
				      json_object_new_string(err.message));
	if (emulator->migration) {
		json_add_text(result, "status", emulator->migration);
		if (!strcmp(emulator->migration, "failed"))
			json_add_text(result, "error-desc", emulator->migration_error.message);
		json_add_count(result, "total-time",
			       (monotonic_ns() - emulator->migration_start_ns) / NS_PER_MS);
		ram = json_add_object(result, "ram");
		json_add_count(ram, "total", emulator->domain.ram_bytes);
		json_add_count(ram, "transferred", emulator->migration_done_bytes);
		json_add_count(ram, "remaining",
			       emulator->domain.ram_bytes - emulator->migration_done_bytes);
	}
	qmp_return(request, result);
}
