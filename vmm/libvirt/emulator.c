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
#include "vmm/libvirt/probe.h"
#include "vmm/libvirt/properties.h"

bool emulator_is_meant(const char *argument)
{
	return !strcmp(argument, "-S") || !strcmp(argument, "-name");
}

/* We keep the far end open too, so that a console may come and go. */
static int open_pty(struct emulator *emulator, struct error *err)
{
	struct console *console = &emulator->session.console;
	struct termios mode;
	int fd = posix_openpt(O_RDWR | O_NOCTTY | O_CLOEXEC | O_NONBLOCK);

	if (fd < 0 || unlockpt(fd) || ptsname_r(fd, emulator->pty, sizeof(emulator->pty)) ||
	    (console->far_fd = open(emulator->pty, O_RDWR | O_NOCTTY | O_CLOEXEC)) < 0 ||
	    tcgetattr(fd, &mode)) {
		error_set_errno(err, "cannot make a pty for the console");
		close_if_open(fd);
		return -1;
	}
	cfmakeraw(&mode);
	tcsetattr(fd, TCSANOW, &mode);
	return emulator->session.input_fd = fd;
}

static int connect_serial(struct emulator *emulator, struct error *err)
{
	struct console *console = &emulator->session.console;
	const struct domain *domain = &emulator->domain;
	const char *log = property(domain->serial, "logfile");

	emulator->session.input_fd = -1;
	if (property_is(domain->serial, "backend", "pty"))
		console->fd = open_pty(emulator, err);
	else
		console->fd = domain_open_log(domain,
					      property_is(domain->serial, "backend", "file") ?
						      property(domain->serial, "path") :
						      "/dev/null",
					      err);
	if (console->fd >= 0 && *log)
		console->log_fd = domain_open_log(domain, log, err);
	return console->fd < 0 || (*log && console->log_fd < 0) ? -1 : 0;
}

static int check_shape(const struct emulator *emulator, struct error *err)
{
	const struct domain *domain = &emulator->domain;
	const struct machine *machine = emulator->session.machine;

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
	struct session *session = &emulator->session;
	struct snapshot *snapshot = origin_open(&emulator->origin, fd, name, &session->loop, err);
	int result = snapshot ? session_restore_from(session, snapshot, strategy, err) : -1;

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
		return session_boot(&emulator->session, &domain->boot, domain->ram_bytes, false,
				    err);
	fd = open(domain->boot.kernel, O_RDONLY | O_CLOEXEC);
	return fd < 0 ? fail_errno(err, "cannot open %s", domain->boot.kernel) :
			restore(emulator, fd, domain->boot.kernel, err);
}

static void on_change(struct session *session)
{
	struct emulator *emulator = container_of(session, struct emulator, session);
	struct machine *machine = session->machine;
	struct error err;

	if (!machine->halt || control_of(session)->ending_reported || session->save_thread.busy)
		return;
	if (machine->halt == ENDING_REBOOT && !emulator->domain.no_reboot) {
		if (emulator_reset(emulator, true, &err))
			machine_end(machine, ENDING_FAILURE, &err);
	} else if (emulator->domain.no_shutdown) {
		control_report_ending(control_of(session), machine->halt);
		control_stop(control_of(session)); /* so that a reset waits for "cont" */
	} else {
		machine_end(machine, machine->halt, NULL);
	}
}

static int prepare(struct emulator *emulator, struct error *err)
{
	struct session_options options = { .devices = emulator->domain.devices,
					   .irreplaceable = true };
	struct session *session = &emulator->session;

	if (session_open(session, &options, err) || connect_serial(emulator, err) ||
	    make_machine(emulator, err))
		return -1;
	fcntl(emulator->domain.monitor_fd, F_SETFL, O_NONBLOCK);
	if (control_serve(session, emulator->domain.monitor_fd, err))
		return -1;
	qmp_server_extend(control_of(session)->server, emulator_commands, emulator);
	session->machine->lingers = true;
	session->on_change = on_change;
	if (emulator->domain.paused)
		machine_hold(session->machine, HOLD_USER);
	return 0;
}

static int run_domain(struct emulator *emulator)
{
	struct session *session = &emulator->session;
	struct error err;
	int status = prepare(emulator, &err) ? report_error(&err) : session_run(session);

	/* An end with no word of a shutdown is what libvirt takes for a crash. */
	if (session->monitor && status != EXIT_SUCCESS && (session->failed || !session->over))
		control_of(session)->ending_reported = true;
	session_close(session);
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
