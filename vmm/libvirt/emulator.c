/*
 * libvirt names the descriptor of a saved image only after it has asked about the vCPUs' threads.
 * We find it by ourselves and restore at once, so that the machine is there for every command, and
 * the hot set loads while libvirt is still talking.
 */
#include "vmm/libvirt/emulator.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <termios.h>

#include "vmm/devices/virtio/bus.h"
#include "vmm/host/report.h"
#include "vmm/libvirt/probe.h"
#include "vmm/libvirt/properties.h"

bool emulator_is_meant(const char *argument)
{
	return !strcmp(argument, "-S") || !strcmp(argument, "-name");
}

/* We keep the far end open too, so that a console may come and go. */
static int open_pty(struct emulator *emulator, struct vm_serial *serial, struct error *err)
{
	struct termios mode;
	int fd = posix_openpt(O_RDWR | O_NOCTTY | O_CLOEXEC | O_NONBLOCK);

	if (fd < 0 || unlockpt(fd) || ptsname_r(fd, emulator->pty, sizeof(emulator->pty)) ||
	    (serial->far_fd = open(emulator->pty, O_RDWR | O_NOCTTY | O_CLOEXEC)) < 0 ||
	    tcgetattr(fd, &mode)) {
		error_set_errno(err, "cannot make a pty for the console");
		close_if_open(fd);
		return -1;
	}
	cfmakeraw(&mode);
	tcsetattr(fd, TCSANOW, &mode);
	return serial->input_fd = fd;
}

static int connect_serial(struct emulator *emulator, struct vm_serial *serial, struct error *err)
{
	const struct domain *domain = &emulator->domain;
	const char *log = property(domain->serial, "logfile");

	*serial = (struct vm_serial){ .log_fd = -1, .far_fd = -1, .input_fd = -1 };
	if (property_is(domain->serial, "backend", "pty"))
		serial->fd = open_pty(emulator, serial, err);
	else
		serial->fd = domain_open_log(domain,
					     property_is(domain->serial, "backend", "file") ?
						     property(domain->serial, "path") :
						     "/dev/null",
					     err);
	if (serial->fd >= 0 && *log)
		serial->log_fd = domain_open_log(domain, log, err);
	return serial->fd < 0 || (*log && serial->log_fd < 0) ? -1 : 0;
}

static int check_shape(const struct emulator *emulator, struct error *err)
{
	const struct domain *domain = &emulator->domain;
	const struct machine *machine = emulator->vm.machine;

	if (machine->ram->memory.size_bytes != domain->ram_bytes ||
	    machine->model.vcpu_count != domain->boot.vcpu_count)
		return fail(err, EINVAL,
			    "the saved guest has %" PRIu64
			    " MiB and %u vCPUs; give the domain the same",
			    machine->ram->memory.size_bytes / MIB, machine->model.vcpu_count);
	if (!virtio_find(machine, &balloon_type, 0) != domain->devices.without[STANDARD_BALLOON] ||
	    !virtio_find(machine, &rng_type, 0) != domain->devices.without[STANDARD_RNG])
		return fail(
			err, EINVAL,
			"the saved guest differs in its <memballoon> or <rng>; 'thaw libvirt xml' shows what it has");
	return 0;
}

static int restore(struct emulator *emulator, int fd, const char *name, struct error *err)
{
	struct strategy strategy = { .finds_cache = true, .discards = true, .learns = true };
	struct vm *vm = &emulator->vm;
	struct snapshot *snapshot = origin_open(&emulator->origin, fd, name, &vm->loop, err);
	int result = snapshot ? vm_restore_from(vm, snapshot, strategy, err) : -1;

	snapshot_close(snapshot);
	if (result)
		return -1;
	return check_shape(emulator, err);
}

/* As a <kernel>, a snapshot gets from libvirt all the access that we need to it. */
static bool is_snapshot(const char *path)
{
	struct error ignored;
	struct byte_source *bytes = bytes_open(path, &ignored);
	bool found = bytes && snapshot_is_recognised(bytes);

	bytes_close(bytes);
	return found;
}

static int make_machine(struct emulator *emulator, struct error *err)
{
	const struct domain *domain = &emulator->domain;
	int fd;

	emulator->from_snapshot = is_snapshot(domain->boot.kernel);
	if (emulator->from_snapshot && (domain->boot.initrd || domain->boot.cmdline))
		return fail_unsupported(
			err, "an <initrd> or a <cmdline> with a snapshot as the <kernel>");
	if (domain->incoming) {
		fd = origin_find_fd(err);
		return fd < 0 ? -1 : restore(emulator, fd, "the saved image", err);
	}
	if (!emulator->from_snapshot)
		return vm_boot(&emulator->vm, &domain->boot, domain->ram_bytes, false, err);
	fd = open(domain->boot.kernel, O_RDONLY | O_CLOEXEC);
	return fd < 0 ? fail_errno(err, "cannot open %s", domain->boot.kernel) :
			restore(emulator, fd, domain->boot.kernel, err);
}

static void on_changed(struct vm *vm)
{
	struct emulator *emulator = container_of(vm, struct emulator, vm);
	struct machine *machine = vm->machine;
	struct error err;

	control_report_changes(emulator->control);
	if (machine->phase != MACHINE_HALTED || emulator->control->ending_reported ||
	    vm->slot.current)
		return;
	if (machine->halt == ENDING_REBOOT && !emulator->domain.no_reboot) {
		if (emulator_reset(emulator, true, &err))
			machine_end(machine, ENDING_FAILURE, &err);
	} else if (emulator->domain.no_shutdown) {
		control_report_ending(emulator->control, machine->halt);
		control_stop(emulator->control); /* so that a reset waits for "cont" */
	} else {
		machine_end(machine, machine->halt, NULL);
	}
}

static int prepare(struct emulator *emulator, struct error *err)
{
	static const struct vm_ops ops = { .changed = on_changed };
	static const struct ports no_ports;
	const struct domain *domain = &emulator->domain;
	struct vm_config config = { domain->devices, .lingers = true, .agent.irreplaceable = true };
	struct vm_serial serial;
	int result = connect_serial(emulator, &serial, err);

	vm_init(&emulator->vm, &ops, &config, &serial);
	if (result || make_machine(emulator, err))
		return -1;
	fcntl(domain->monitor_fd, F_SETFL, O_NONBLOCK);
	emulator->control = control_create(&emulator->vm, domain->monitor_fd, &no_ports, err);
	if (!emulator->control)
		return -1;
	qmp_server_extend(emulator->control->server, emulator_commands, emulator);
	if (domain->paused)
		vm_pause(&emulator->vm);
	return 0;
}

static int run_domain(struct emulator *emulator)
{
	struct vm *vm = &emulator->vm;
	struct error err;
	int status = prepare(emulator, &err) ? report_error(&err) : vm_run(vm);

	/* An end with no word of a shutdown is what libvirt takes for a crash. */
	control_destroy(emulator->control, !vm->outcome.failed);
	vm_close(vm);
	origin_close(&emulator->origin);
	close_if_open(emulator->passed_fd);
	return status;
}

int emulator_run(char **arguments)
{
	struct emulator emulator = { .passed_fd = -1 };
	struct error err;
	int status;

	if (domain_parse(&emulator.domain, arguments, &err))
		status = report_error(&err);
	else
		status = emulator.domain.probe_socket ? probe_run(&emulator.domain) :
							run_domain(&emulator);
	domain_free(&emulator.domain);
	return status;
}
