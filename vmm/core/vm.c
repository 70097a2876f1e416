#include "vmm/core/vm.h"

#include <fcntl.h>
#include <paths.h>
#include <signal.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include "vmm/devices/virtio/bus.h"
#include "vmm/host/report.h"
#include "vmm/host/sandbox/sandbox.h"
#include "vmm/host/signals.h"
#include "vmm/host/terminal.h"

static const struct {
	size_t offset;
	const struct part_ops *ops;
} parts[] = {
	{ offsetof(struct vm, halt.part), &halt_watch_ops },
	{ offsetof(struct vm, waker.part), &waker_ops },
	{ offsetof(struct vm, resume.part), &resume_ops },
	{ offsetof(struct vm, input.part), &input_ops },
};

static struct part *part_of(struct vm *vm, size_t number)
{
	return (struct part *)((char *)vm + parts[number].offset);
}

static void reset_parts(struct vm *vm)
{
	for (size_t i = 0; i < ARRAY_SIZE(parts); i++)
		parts[i].ops->reset(part_of(vm, i));
}

int vm_reset(struct vm *vm, const struct saved_machine *saved, struct rewind_totals *totals,
	     struct error *err)
{
	reset_parts(vm);
	guest_files_reset(&vm->files);
	return machine_reset(vm->machine, saved, totals, err);
}

int vm_create_machine(struct vm *vm, const struct machine_model *model, const struct cpuid *cpuid,
		      struct error *err)
{
	vm->machine = machine_create(&vm->ram, &vm->console, model, cpuid, err);
	if (!vm->machine)
		return -1;
	vm->machine->lingers = vm->config.lingers;
	for (size_t i = 0; i < ARRAY_SIZE(parts); i++)
		part_of(vm, i)->machine = vm->machine;
	return 0;
}

/* None of this is needed for the first instruction, so it comes after. */
static void get_under_way(struct vm *vm)
{
	struct error err;

	if (kvm_check_hardware(&err))
		report_error(&err);
	if (virtio_bus_start(vm->machine, &err) || waker_begin(&vm->waker, &err))
		machine_end(vm->machine, ENDING_FAILURE, &err);
}

static void check_goal(struct vm *vm)
{
	const struct operation *operation = vm->slot.current;
	const struct agent_task *task = &vm->waker.task;

	/* One that has a thread of its own may be holding the machine. */
	if (operation && (operation->type->run || vm->config.saves_at_goal))
		return;
	if (vm->outcome.met_goal)
		return;
	if (task->job && task->finished)
		machine_move(vm->machine, MACHINE_AT_GOAL);
	if (!vm->machine->has_met_goal)
		return;
	vm->outcome.met_goal = true;
	vm->timeline.end_ns = monotonic_ns();
	if (vm->ops->at_goal)
		vm->ops->at_goal(vm);
	else
		vm_quit(vm);
}

static void on_machine_event(struct watch *watch)
{
	struct vm *vm = container_of(watch, struct vm, machine_watch);
	eventfd_t count;

	eventfd_read(watch->fd, &count);
	if (vm->machine->first_run_ns && !vm->waker.has_begun)
		get_under_way(vm);
	operation_update(&vm->slot);
	for (size_t i = 0; i < ARRAY_SIZE(parts); i++)
		parts[i].ops->update(part_of(vm, i));
	if (vm->ops->changed)
		vm->ops->changed(vm);
	check_goal(vm);
}

static void on_signal(struct watch *watch)
{
	struct vm *vm = container_of(watch, struct vm, signal_watch);
	struct agent_job *job = vm->config.agent.job;
	struct signalfd_siginfo info;

	if (read(watch->fd, &info, sizeof(info)) != sizeof(info) ||
	    (job && job->take_signal && job->take_signal(job, (int)info.ssi_signo)) ||
	    info.ssi_signo == SIGWINCH)
		return;
	vm->outcome.signal_number = (int)info.ssi_signo;
	vm_quit(vm);
}

int vm_serial_open(struct vm_serial *serial, const char *path, struct error *err)
{
	int fd = path ? output_descriptor(path) : STDOUT_FILENO;

	if (fd < 0)
		fd = open(path, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC | O_NOCTTY, 0600);
	*serial = (struct vm_serial){ fd, .log_fd = -1, .far_fd = -1, .input_fd = -1,
				      .is_hidden = path };
	if (fd < 0)
		return fail_errno(err, "cannot open %s", path);
	if (!path || !strcmp(path, _PATH_DEVNULL))
		return 0;
	return output_check_unused(fd, path, err);
}

void vm_init(struct vm *vm, const struct vm_ops *ops, const struct vm_config *config,
	     const struct vm_serial *serial)
{
	*vm = (struct vm){
		.ops = ops,
		.config = *config,
		.timeline.start_ns = monotonic_ns(),
		.machine_watch = { .events = POLLIN, .ready = on_machine_event },
		.signal_watch = { .fd = -1, .events = POLLIN, .ready = on_signal },
		.hides_console = serial->is_hidden,
		.ram = { config->tracking, .keeps_free_pages = config->keeps_free_pages },
		.files.moved = config->chain,
		.waker.config = &vm->config.agent,
		.resume.config = &vm->config.agent,
		.input.watch.fd = serial->input_fd,
	};
	vm->config.agent.wake_limit_s = config->agent.wake_limit_s ?: DEFAULT_WAKE_LIMIT_S;
	console_init(&vm->console, serial->fd, config->awaited);
	vm->console.log_fd = serial->log_fd;
	vm->console.far_fd = serial->far_fd;
	vm->console.bounded_path = serial->bounded_path;
}

int vm_confine(struct vm *vm, struct error *err)
{
	if (!vm->config.no_seccomp && sandbox_enter(&machine_filter, err))
		return -1;
	timeline_end_phase(&vm->timeline, "confine");
	return 0;
}

static int start(struct vm *vm, struct error *err)
{
	for (size_t i = 0; i < MAX_VM_OUTPUTS; i++) {
		const char *role = vm->config.outputs[i].role;

		if (role && in_use_add(&vm->files.in_use, vm->config.outputs[i].path, role, err))
			return -1;
	}
	vm->signal_watch.fd = signals_watch(vm->config.agent.job ? SIGWINCH : 0, err);
	if (vm->signal_watch.fd < 0)
		return -1;
	loop_add(&vm->loop, &vm->signal_watch);
	vm->machine_watch.fd = vm->machine->event_fd;
	loop_add(&vm->loop, &vm->machine_watch);
	for (size_t i = 0; i < ARRAY_SIZE(parts); i++) {
		if (parts[i].ops->start)
			parts[i].ops->start(part_of(vm, i), &vm->loop);
	}
	machine_move(vm->machine, MACHINE_LIVE);
	return 0;
}

int vm_run(struct vm *vm)
{
	struct machine *machine = vm->machine;
	struct error err;

	if (start(vm, &err)) {
		vm_fail(vm, &err);
		return EXIT_FAILURE;
	}
	while (!machine->ending) {
		if (loop_run_once(&vm->loop, &err))
			machine_end(machine, ENDING_FAILURE, &err);
	}
	vm->timeline.end_ns = vm->timeline.end_ns ?: monotonic_ns();
	if (vm->ops->ending)
		vm->ops->ending(vm);
	/* This comes first, since a vCPU may be waiting for a page from an arrival. */
	operation_update(&vm->slot);
	machine_wait_parked(machine);
	reset_parts(vm);
	terminal_restore();
	return vm_conclude(vm);
}

void vm_close(struct vm *vm)
{
	vm->outcome.is_final = true;
	ram_abandon(&vm->ram);
	machine_destroy(vm->machine);
	ram_free(&vm->ram);
	saved_machine_free(vm->rewind_point);
	page_source_put(vm->source);
	guest_files_free(&vm->files);
	console_free(&vm->console);
	close_if_open(vm->signal_watch.fd);
	loop_free(&vm->loop);
	if (vm->outcome.signal_number)
		terminal_restore_and_die(vm->outcome.signal_number);
}
