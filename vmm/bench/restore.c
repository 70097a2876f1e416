/* One restore of an experiment, in a process of its own. */
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#include "snapshot-format/base/checksum.h"
#include "vmm/bench/waiter.h"
#include "vmm/devices/tap.h"

const struct method bench_methods[] = {
	{ "eager", { .client.prefetch = PREFETCH_ALL, .eager = true }, .by_default = true },
	{ "mmap", { .kind = MEMORY_FILE }, .by_default = true },
	{ "page",
	  { .client = { .prefetch = PREFETCH_NONE, .fault_pages = 1 } },
	  .by_default = true },
	{ "exact", { .client.fault_pages = 1 }, .exact = true, .by_default = true },
	{ "default", { .client.prefetch = PREFETCH_HOT }, .by_default = true },
	{ "shared", { .kind = MEMORY_SHARED }, .by_default = true },
	{ "filled", { .finds_cache = true }, .by_default = false },
	{ "filled-control", { .finds_cache = true }, .tracked = true },
	{ "filled-prefault", { .finds_cache = true, .prefault = true }, .by_default = false },
	{ "standby", { .finds_cache = true }, .standby = true },
	{ "rewind", { .finds_cache = true }, .standby = true, .rewinds = true },
	{ "mmap-read", { .kind = MEMORY_FILE }, .sequential = true },
	{ "prefault", { .prefault = true }, .by_default = false },
	{ "shared-prefault", { .kind = MEMORY_SHARED, .prefault = true }, .by_default = false },
	{ "none", { .client.prefetch = PREFETCH_NONE }, .by_default = false },
	{ "all", { .client.prefetch = PREFETCH_ALL }, .by_default = false },
	{ "huge", { .kind = MEMORY_HUGE }, .by_default = false },
	{ "populated", { .client.prefetch = PREFETCH_ALL, .eager = true }, .populated = true },
	{ 0 },
};

struct subject {
	struct vm vm; /* a replay uses only its RAM and its timeline */
	const struct method *method;
	struct arrivals *arrivals;
	struct latency stalls;
	const char *raw; /* for MEMORY_FILE */
	const struct bench_request *request;
	struct asker asker;
	struct waiter waiter;
	char taps[MAX_NETS][TAP_NAME_BYTES + 8];
};

static int map_raw_file(struct ram *ram, struct snapshot *snapshot, const char *path,
			struct error *err)
{
	int fd = open(path, O_RDONLY | O_CLOEXEC), result;

	if (fd < 0)
		return fail_errno(err, "cannot open %s", path);
	result = ram_map(ram, MEMORY_FILE, snapshot->pages.page_count * PAGE_BYTES, fd, err);
	close(fd);
	return result;
}

static int load_exactly(struct ram *ram, struct snapshot *snapshot, const struct strategy *strategy,
			struct error *err)
{
	struct strategy plain = *strategy;

	if (snapshot_read_hot_set(snapshot, &ram->hot, err))
		return -1;
	for (size_t i = 0; i < ram->hot.batch_count; i++)
		ram->hot.batches[i].load = ram->hot.batches[i].touched;
	plain.client.hooks.hot_pages_loaded = NULL;
	return ram_load(ram, &snapshot->pages, &plain, err);
}

static struct subject *to_subject(struct vm *vm)
{
	return container_of(vm, struct subject, vm);
}

static int load_ram(struct vm *vm, struct snapshot *snapshot, const struct strategy *strategy,
		    struct error *err)
{
	if (strategy->kind == MEMORY_FILE)
		return map_raw_file(&vm->ram, snapshot, to_subject(vm)->raw, err);
	if (to_subject(vm)->method->exact)
		return load_exactly(&vm->ram, snapshot, strategy, err);
	return ram_restore(&vm->ram, snapshot, strategy, err);
}

static void note_arrival(struct arrivals *arrivals, uint64_t window, uint64_t mask,
			 unsigned int kind)
{
	size_t place = arrivals->count++;

	if (place < MAX_ARRIVALS)
		arrivals->entries[place] = (struct arrival){ monotonic_ns(), window, mask, kind };
}

static void on_installed(void *context, uint64_t window, uint64_t mask, bool demanded)
{
	note_arrival(to_subject(context)->arrivals, window, mask,
		     demanded ? ARRIVAL_DEMANDED : ARRIVAL_PREFETCHED);
}

/*
 * Times, as the toucher sees them, the touches during which the pager had a fault. To read the
 * clock would take longer than most touches do, so this counts cycles, and then finds out their
 * rate.
 */
static void touch_pages(struct subject *subject, const struct trace *trace, uint8_t change)
{
	const struct lazy_memory *memory = &subject->vm.ram.memory;
	static const struct counters nothing;
	const struct counters *counters =
		memory->client ? &pager_client_state(memory->client)->counters : &nothing;
	uint64_t start_ns = monotonic_ns(), start = __builtin_ia32_rdtsc();
	uint64_t before = start, faults = 0;

	for (size_t i = 0; i < trace_length(trace); i++) {
		const struct trace_entry *entry = trace_entry(trace, i);
		uint8_t *byte = memory->host + entry->page * PAGE_BYTES;
		uint64_t after;

		if (entry->written)
			__atomic_fetch_add(byte, change, __ATOMIC_SEQ_CST);
		else
			(void)*(volatile uint8_t *)byte;
		after = __builtin_ia32_rdtsc();
		if (counters->demand_faults != faults)
			latency_add(&subject->stalls,
				    (uint64_t)((double)(after - before) / (double)(after - start) *
					       (double)(monotonic_ns() - start_ns)));
		faults = counters->demand_faults;
		before = after;
		if (subject->arrivals)
			note_arrival(subject->arrivals, page_window(entry->page),
				     page_bit(entry->page), ARRIVAL_TOUCHED);
	}
}

static int replay(struct subject *subject, const struct experiment *experiment,
		  const struct method *method, struct strategy strategy, struct error *err)
{
	struct vm *vm = &subject->vm;
	struct timeline *timeline = &vm->timeline;
	struct snapshot *snapshot = snapshot_open_with(
		experiment->snapshot, &(struct chain_options){ .pin = experiment->pin }, err);
	int result;

	timeline_end_phase(timeline, "open");
	strategy.unshares = true;
	result = snapshot ? vm_load_ram(vm, snapshot, strategy, err) : -1;
	snapshot_close(snapshot);
	timeline_end_phase(timeline, "start_pager");
	if (result || ram_wait(&vm->ram, err) ||
	    (strategy.eager && pager_wait_until_loaded(vm->ram.memory.client, err)))
		return -1;
	timeline_end_phase(timeline, "load_memory");
	if (method->populated) {
		madvise(vm->ram.memory.host, vm->ram.memory.size_bytes, MADV_POPULATE_WRITE);
		*timeline = (struct timeline){ .start_ns = monotonic_ns() };
	}
	if (method->standby && waiter_prepare_replay(&subject->waiter, err))
		return -1;
	/* What is rewound really changes, so the digest shows that it has gone back. */
	touch_pages(subject, &subject->request->trace, method->rewinds);
	if (method->rewinds && waiter_rewind_replay(&subject->waiter, err))
		return -1;
	timeline->end_ns = monotonic_ns();
	return 0;
}

static int open_input(const char *request, struct error *err)
{
	int input = memfd_create("request", 0);

	if (input < 0 || dprintf(input, "%s%s", request ?: "", request ? "\n" : "") < 0 ||
	    lseek(input, 0, SEEK_SET))
		return fail_errno(err, "cannot set the guest's console up");
	return input;
}

static void measure(const struct subject *subject, uint64_t due_ns, struct sample *sample)
{
	static const char *const phases[] = { "open", "start_pager", "create_vm", "load_memory",
					      "load_state" };
	const struct vm *vm = &subject->vm;
	const struct timeline *timeline = &vm->timeline;
	uint64_t previous_ns = timeline->start_ns;
	double *values = sample->values, ms = (double)NS_PER_MS;
	struct rusage usage;

	for (size_t i = 0; i < timeline->phase_count; i++) {
		for (size_t n = 0; n < ARRAY_SIZE(phases); n++) {
			if (!strcmp(timeline->phases[i].name, phases[n]))
				values[METRIC_OPEN_MS + n] =
					(double)(timeline->phases[i].end_ns - previous_ns) / ms;
		}
		previous_ns = timeline->phases[i].end_ns;
	}
	if (vm->machine)
		previous_ns = MAX(vm->machine->first_run_ns, previous_ns);
	values[METRIC_START_MS] = (double)(previous_ns - timeline->start_ns) / ms;
	values[METRIC_REWIND_MS] = (double)subject->waiter.rewind_ns / ms;
	values[METRIC_QUEUE_MS] = due_ns ? (double)(timeline->start_ns - due_ns) / ms : 0;
	values[METRIC_TOTAL_MS] = (double)(timeline->end_ns - (due_ns ?: timeline->start_ns)) / ms;
	getrusage(RUSAGE_SELF, &usage);
	values[METRIC_MAJOR_FAULTS] = (double)usage.ru_majflt;
	values[METRIC_DISK_BYTES] = (double)usage.ru_inblock * 512;
	if (vm->ram.pager) {
		const struct counters *counters =
			&pager_client_state(vm->ram.memory.client)->counters;

		values[METRIC_DEMAND_FAULTS] = (double)counters->demand_faults;
		values[METRIC_FAULT_P99_US] =
			(double)latency_percentile_ns(
				vm->machine ? &counters->latency : &subject->stalls, 99) /
			1000;
		values[METRIC_PAGES_INSTALLED] =
			(double)(counters->pages_copied + counters->pages_zeroed +
				 counters->pages_shared);
		values[METRIC_BYTES_READ] = (double)pager_bytes_read(vm->ram.pager);
	}
}

static int measure_paging(const struct subject *subject, double *values, struct error *err)
{
	struct paging paging;

	if (paging_read(subject->vm.machine, &paging, err))
		return -1;
	values[METRIC_SECOND_LEVEL_FAULTS] =
		(double)(paging.faults - subject->waiter.standby.earlier_faults);
	values[METRIC_MAPPED_BYTES] = (double)paging.mapped_bytes;
	values[METRIC_HUGE_MAPPED_BYTES] = (double)paging.huge_bytes;
	return 0;
}

static void on_changed(struct vm *vm)
{
	waiter_update(&to_subject(vm)->waiter);
}

static void on_goal(struct vm *vm)
{
	waiter_take_answer(&to_subject(vm)->waiter);
}

static int run_guest(struct subject *subject, const struct experiment *experiment,
		     const struct method *method, struct strategy strategy, struct error *err)
{
	struct vm *vm = &subject->vm;
	int status;

	if (vm_restore(vm, experiment->snapshot, strategy, err))
		return -1;
	if (method->standby && waiter_prepare_guest(&subject->waiter, err))
		return -1;
	status = vm_run(vm);
	agent_task_stop(&subject->waiter.task);
	if (status || (method->standby && !subject->waiter.end_ns))
		return fail(err, EIO, "the guest did not answer");
	if (method->standby)
		vm->timeline.end_ns = subject->waiter.end_ns;
	else if (experiment->exit_on)
		return ask_check_text(vm, subject->request->text, experiment->exit_on, err);
	return 0;
}

/* Each run must find the disks as the first did. No two guests can have one tap. */
static void choose_devices(struct subject *subject, const struct experiment *experiment,
			   unsigned int slot, struct device_options *devices)
{
	*devices = experiment->devices;
	for (size_t i = 0; i < MAX_DISKS; i++)
		devices->disks[i].mode = devices->disks[i].mode ?: DISK_UNWRITTEN;
	for (size_t i = 0; i < MAX_NETS; i++) {
		struct net_options *net = &devices->nets[i];
		const char *mark = net->tap ? memmem(net->tap, net->tap_bytes, "%d", 2) : NULL;

		if (i >= devices->net_count && !experiment->keeps_taps)
			net->kind = NET_NONE;
		if (!mark)
			continue;
		net->tap_bytes =
			sprintf(subject->taps[i], "%.*s%u%.*s", (int)(mark - net->tap), net->tap,
				slot, (int)(net->tap + net->tap_bytes - mark - 2), mark + 2);
		net->tap = subject->taps[i];
	}
}

static uint64_t digest_pages(const struct ram *ram, const struct trace *trace)
{
	uint64_t digest = 0;

	for (size_t i = 0; i < trace_length(trace); i++)
		digest += checksum(ram->memory.host + trace_entry(trace, i)->page * PAGE_BYTES,
				   PAGE_BYTES);
	return digest;
}

static int open_serial(struct subject *subject, const struct experiment *experiment,
		       struct vm_serial *serial, struct error *err)
{
	if (vm_serial_open(serial, runs_guests(experiment) ? "/dev/null" : NULL, err))
		return -1;
	if (!experiment->exit_on)
		return 0;
	serial->input_fd = subject->method->standby ? waiter_open_input(&subject->waiter, err) :
						      open_input(subject->request->text, err);
	return serial->input_fd < 0 ? -1 : 0;
}

static void init_vm(struct subject *subject, const struct experiment *experiment,
		    const struct vm_serial *serial, unsigned int slot)
{
	static const struct vm_ops ops = { .load_ram = load_ram };
	static const struct vm_ops standby_ops = { load_ram, on_changed, .at_goal = on_goal };
	const struct method *method = subject->method;
	bool uses_agent = runs_guests(experiment) && !experiment->exit_on;
	struct vm_config config = {
		.tracking = method->tracked ? TRACKING_UFFD : TRACKING_OFF,
		.keeps_free_pages = method->standby,
		.agent = { .job = uses_agent && !method->standby ? asker_job(&subject->asker) :
								   NULL,
			   .need = uses_agent ? AGENT_REQUIRED : AGENT_OPTIONAL,
			   .wait_s = DEFAULT_WAKE_LIMIT_S },
		.awaited = experiment->exit_on,
		.rewinds = method->rewinds,
		.keep_bytes = DEFAULT_KEEP_BYTES,
	};

	if (subject->request->kind == REQUEST_HTTP)
		config.agent.need = AGENT_WITH_TUNNELS;
	choose_devices(subject, experiment, slot, &config.devices);
	vm_init(&subject->vm, method->standby ? &standby_ops : &ops, &config, serial);
}

int bench_restore(const struct experiment *experiment, const struct method *method,
		  struct assignment *assignment, struct error *err)
{
	struct sample *sample = &assignment->sample;
	struct subject subject = { .method = method,
				   .arrivals = assignment->arrivals,
				   .raw = experiment->raw[method->sequential],
				   .request = &experiment->requests[sample->request] };
	struct strategy strategy = method->strategy;
	struct vm *vm = &subject.vm;
	struct vm_serial serial;
	int result;

	subject.asker.request = subject.request;
	subject.waiter = (struct waiter){ vm, experiment, method, .assignment = assignment };
	strategy.client.hooks.installed = subject.arrivals ? on_installed : NULL;
	if (open_serial(&subject, experiment, &serial, err))
		return -1;
	init_vm(&subject, experiment, &serial, assignment->slot);
	if (subject.arrivals)
		subject.arrivals->start_ns = vm->timeline.start_ns;
	result = (runs_guests(experiment) ? run_guest : replay)(&subject, experiment, method,
								strategy, err);
	if (!result && vm->machine)
		result = measure_paging(&subject, sample->values, err);
	if (!result) {
		measure(&subject, assignment->due_ns, sample);
		if (assignment->done)
			assignment->done();
		sample->digest = digest_pages(&vm->ram, &subject.request->trace);
	}
	sample->closing_ns = monotonic_ns();
	vm_close(vm);
	return result;
}
