/* The QMP commands that only libvirt needs. */
#include <sched.h>
#include <stdio.h>

#include "vmm/devices/virtio/block.h"
#include "vmm/libvirt/emulator.h"
#include "vmm/libvirt/probe.h"
#include "vmm/libvirt/properties.h"

#define DEVICES "/machine/peripheral"

/* The last command before libvirt opens the file that a running domain is saved to. */
static void stop(void *context, struct qmp_request *request, json_object *arguments)
{
	struct emulator *emulator = context;
	struct error err;
	int result = origin_make_safe(&emulator->origin, &err);

	if (!result)
		control_stop(emulator->control);
	qmp_conclude(request, result, &err);
}

int emulator_reset(struct emulator *emulator, bool by_guest, struct error *err)
{
	json_object *data;

	if (emulator->from_snapshot)
		return fail(
			err, ENOTSUP,
			"a domain whose <kernel> is a snapshot cannot reboot; destroy it, and start it again");
	if (vm_reboot(&emulator->vm, &emulator->domain.boot, err))
		return -1;
	emulator->control->ending_reported = false;
	data = json_object_new_object();
	json_add_flag(data, "guest", by_guest);
	json_add_text(data, "reason", by_guest ? "guest-reset" : "host-qmp-system-reset");
	qmp_event(emulator->control->server, "RESET", data);
	return 0;
}

static void reset(void *context, struct qmp_request *request, json_object *arguments)
{
	struct error err;

	qmp_conclude(request, emulator_reset(context, false, &err), &err);
}

static void query_cpus(void *context, struct qmp_request *request, json_object *arguments)
{
	const struct machine *machine = ((struct emulator *)context)->vm.machine;
	json_object *list = json_object_new_array();

	for (unsigned int i = 0; i < machine->model.vcpu_count; i++) {
		json_object *cpu = json_append_object(list);
		char path[32];

		while (!machine->vcpus[i].thread_id)
			sched_yield();
		snprintf(path, sizeof(path), "/machine/cpu[%u]", i);
		json_add_count(cpu, "cpu-index", i);
		json_add_count(cpu, "thread-id", machine->vcpus[i].thread_id);
		json_add_text(cpu, "qom-path", path);
		json_add_text(cpu, "target", "x86_64");
	}
	qmp_return(request, list);
}

static void query_chardev(void *context, struct qmp_request *request, json_object *arguments)
{
	const struct emulator *emulator = context;
	json_object *list = json_object_new_array(), *entry;
	char name[sizeof(emulator->pty) + 4];

	if (*emulator->pty) {
		entry = json_append_object(list);
		snprintf(name, sizeof(name), "pty:%s", emulator->pty);
		json_add_text(entry, "label", property(emulator->domain.serial, "id"));
		json_add_text(entry, "filename", name);
		json_add_flag(entry, "frontend-open", true);
	}
	qmp_return(request, list);
}

/* After a restart, libvirt takes a device that is not listed for one that has been unplugged. */
static void list_objects(void *context, struct qmp_request *request, json_object *arguments)
{
	const struct domain *domain = &((struct emulator *)context)->domain;
	json_object *list = json_object_new_array();

	for (unsigned int i = 0;
	     property_is(arguments, "path", DEVICES) && i < domain->device_count; i++) {
		json_object *entry = json_append_object(list);

		json_add_text(entry, "name", domain->device_ids[i]);
		json_add_text(entry, "type", "child<device>");
	}
	qmp_return(request, list);
}

/* libvirt copes with a property that is missing, and not with the command being so. */
static void get_property(void *context, struct qmp_request *request, json_object *arguments)
{
	qmp_fail(request, "thaw has no property '%s'", property(arguments, "property"));
}

static void add_node(json_object *list, const char *name, const struct block_counts *counts)
{
	json_object *node = json_append_object(list), *stats = json_add_object(node, "stats");

	json_add_text(node, "node-name", name);
	json_add_count(json_add_object(node, "image"), "virtual-size", counts->size_bytes);
	json_add_count(stats, "rd_operations", counts->reads);
	json_add_count(stats, "rd_bytes", counts->read_bytes);
	json_add_count(stats, "wr_operations", counts->writes);
	json_add_count(stats, "wr_bytes", counts->written_bytes);
	json_add_count(stats, "flush_operations", counts->flushes);
}

/* One answer serves for two commands. */
static void query_disks(void *context, struct qmp_request *request, json_object *arguments)
{
	const struct emulator *emulator = context;
	const struct domain *domain = &emulator->domain;
	json_object *list = json_object_new_array();

	for (unsigned int i = 0; i < domain->devices.disk_count; i++) {
		const struct block_counts *counts =
			block_counts(block_find_external(emulator->vm.machine, i));
		char path[256];

		add_node(list, domain->disk_names[i].file_node, counts);
		add_node(list, domain->disk_names[i].node, counts);
		snprintf(path, sizeof(path), DEVICES "/%s/virtio-backend",
			 domain->disk_names[i].id);
		json_add_text(json_object_array_get_idx(list, 2 * i + 1), "qdev", path);
	}
	qmp_return(request, list);
}

static void accept_as_is(void *context, struct qmp_request *request, json_object *arguments)
{
	qmp_return(request, NULL);
}

const struct qmp_command emulator_commands[] = {
	IDENTITY_COMMANDS,
	{ "stop", .run = stop },
	{ "system_reset", .run = reset },
	{ "query-cpus-fast", .run = query_cpus },
	{ "query-chardev", .run = query_chardev },
	{ "qom-get", get_property, QMP_ARGUMENTS("path", "property") },
	{ "qom-list", list_objects, QMP_ARGUMENTS("path") },
	{ "query-blockstats", query_disks, QMP_ARGUMENTS("query-nodes") },
	{ "query-named-block-nodes", query_disks, QMP_ARGUMENTS("flat") },

	{ "getfd", migration_getfd, QMP_ARGUMENTS("fdname") },
	{ "closefd", migration_closefd, QMP_ARGUMENTS("fdname") },
	{ "migrate", migration_start, QMP_ARGUMENTS("uri", "detach", "blk", "inc", "resume") },
	{ "migrate_cancel", .run = migration_cancel },
	{ "migrate-incoming", migration_incoming, QMP_ARGUMENTS("uri", "exit-on-error") },
	{ "query-migrate", .run = migration_query },
	/* For a save libvirt asks for events, and lifts a speed limit that we do not have. */
	{ "migrate-set-parameters", accept_as_is, QMP_ARGUMENTS("max-bandwidth") },
	{ "migrate-set-capabilities", accept_as_is, QMP_ARGUMENTS("capabilities") },
	{ "query-migrate-capabilities",
	  .reply = "[{\"capability\": \"events\", \"state\": true}]" },

	/* These ask about kinds of thing that thaw has none of. */
	{ "query-block", .reply = "[]" },
	{ "query-fdsets", .reply = "[]" },
	{ "query-iothreads", .reply = "[]" },
	{ "query-jobs", .reply = "[]" },
	{ 0 },
};
