/* libvirt gives each back end before the device that uses it. */
#include "vmm/libvirt/domain.h"

#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "vmm/devices/tap.h"
#include "vmm/libvirt/properties.h"

static json_object *find(const struct domain *domain, const char *key, const char *value)
{
	for (size_t i = 0; *value && i < json_object_array_length(domain->parsed); i++) {
		if (property_is(json_object_array_get_idx(domain->parsed, i), key, value))
			return json_object_array_get_idx(domain->parsed, i);
	}
	return NULL;
}

/* Marks a descriptor that came with us as one that we know the use of. */
static int claim_fd(const char *text, struct error *err)
{
	uint64_t fd;

	if (!parse_number(text, &fd) || fd <= STDERR_FILENO || fd > INT_MAX ||
	    fcntl(fd, F_SETFD, FD_CLOEXEC))
		return fail(
			err, EBADF,
			"'%s' is not an open descriptor; only libvirt should start thaw with these arguments",
			text);
	return fd;
}

static int take_memory(struct domain *domain, json_object *memory, struct error *err)
{
	const char *text = property(memory, "size");
	uint64_t size_mib;

	if (parse_number(text, &size_mib))
		domain->ram_bytes = MIN(size_mib, UINT32_MAX) * MIB;
	else if (!parse_size(text, &domain->ram_bytes))
		domain->ram_bytes = 0;
	if (domain->ram_bytes < MIN_RAM_BYTES || domain->ram_bytes > MAX_RAM_BYTES ||
	    domain->ram_bytes % MIB)
		return fail(err, ERANGE, "thaw needs a <memory> of 64 MiB to 512 GiB");
	return 0;
}

/* Without a <topology> libvirt asks for a socket each. The guest gets one socket in any case. */
static int take_cpus(struct domain *domain, json_object *cpus, struct error *err)
{
	uint64_t count;

	if (!parse_number(property(cpus, "cpus"), &count) || !count || count > MAX_VCPUS)
		return fail(err, ERANGE, "thaw needs a <vcpu> of 1 to %d", MAX_VCPUS);
	if (!property_is(cpus, "sockets", "1") && !property_is(cpus, "cores", "1"))
		return fail_unsupported(err, "a <topology> with several sockets of several cores");
	domain->boot.vcpu_count = count;
	return 0;
}

static int take_monitor(struct domain *domain, json_object *monitor, struct error *err)
{
	json_object *socket = find(domain, "id", property(monitor, "chardev"));

	domain->monitor_fd = claim_fd(property(socket, "fd"), err);
	return domain->monitor_fd < 0 ? -1 : 0;
}

static int take_fd(struct domain *domain, json_object *set, struct error *err)
{
	return claim_fd(property(set, "fd"), err) < 0 ? -1 : 0;
}

static int take_disk(struct domain *domain, json_object *device, struct error *err)
{
	json_object *format = find(domain, "node-name", property(device, "drive"));
	json_object *file = find(domain, "node-name", property(format, "file"));
	unsigned int number = domain->devices.disk_count++;
	const char *path = property(file, "filename");

	if (number == MAX_DISKS)
		return fail_unsupported(err, "more than %d disks", MAX_DISKS);
	if (!property_is(format, "driver", "raw") || !*path)
		return fail_unsupported(err, "a <disk> that is not a raw file or block device");
	domain->devices.disks[number] = (struct disk_options){
		.path = path,
		.path_bytes = strlen(path),
		.mode = property_is(format, "read-only", "true") ? DISK_UNWRITTEN : DISK_WRITABLE,
		.raw = true,
		.relabelled = true,
	};
	domain->disk_names[number].id = property(device, "id");
	domain->disk_names[number].node = property(format, "node-name");
	domain->disk_names[number].file_node = property(file, "node-name");
	return 0;
}

static int take_net(struct domain *domain, json_object *device, struct error *err)
{
	json_object *tap = find(domain, "id", property(device, "netdev"));
	struct net_options *net = &domain->devices.nets[domain->devices.net_count];
	int vhost_fd;

	if (domain->devices.net_count++ == MAX_NETS)
		return fail_unsupported(err, "more than %d interfaces", MAX_NETS);
	if (!parse_mac(property(device, "mac"), net->mac))
		return fail_unsupported(err, "the <mac> %s", property(device, "mac"));
	net->fd = claim_fd(property(tap, "fd"), err);
	/* libvirt offers vhost wherever the host has it. It is only a way to be faster. */
	vhost_fd = *property(tap, "vhostfd") ? claim_fd(property(tap, "vhostfd"), err) : -1;
	close_if_open(vhost_fd);
	return net->fd < 0 ? -1 : 0;
}

static int take_serial(struct domain *domain, json_object *device, struct error *err)
{
	if (domain->serial)
		return fail_unsupported(err, "a second <serial> port");
	domain->serial = find(domain, "id", property(device, "chardev"));
	return properties_check(
		domain->serial, "a <serial> port",
		" backend=pty backend=file backend=null id path append logfile logappend ", err);
}

static int take_standard(struct domain *domain, json_object *device, struct error *err)
{
	bool *without =
		&domain->devices
			 .without[*property(device, "rng") ? STANDARD_RNG : STANDARD_BALLOON];

	if (!*without)
		return fail_unsupported(err, "a second %s", property(device, "driver"));
	*without = false;
	return 0;
}

struct rule {
	const char *name;
	const char *subject; /* in the words of the XML */
	const char *allowed;
	int (*take)(struct domain *domain, json_object *properties, struct error *err);
	const char *first_key;
};

static int apply(struct domain *domain, const struct rule *rule, json_object *properties,
		 struct error *err)
{
	if (rule->allowed && properties_check(properties, rule->subject, rule->allowed, err))
		return -1;
	return rule->take ? rule->take(domain, properties, err) : 0;
}

static int take_device(struct domain *domain, json_object *device, struct error *err)
{
	static const struct rule rules[] = {
		{ "isa-serial", "a <serial> port", " driver id chardev index=0 ",
		  .take = take_serial },
		{ "virtio-blk-device", "a <disk>", " driver id drive bootindex write-cache=on ",
		  .take = take_disk },
		{ "virtio-net-device", "an <interface>", " driver id netdev mac bootindex ",
		  .take = take_net },
		{ "virtio-rng-device", "an <rng>", " driver id rng ", .take = take_standard },
		{ "virtio-balloon-device", "a <memballoon>",
		  " driver id deflate-on-oom=on free-page-reporting=on ", .take = take_standard },
	};

	for (size_t i = 0; i < ARRAY_SIZE(rules); i++) {
		if (!property_is(device, "driver", rules[i].name))
			continue;
		if (apply(domain, &rules[i], device, err))
			return -1;
		domain->device_ids[domain->device_count++] = property(device, "id");
		return 0;
	}
	return fail_unsupported(err, "the device %s", property(device, "driver"));
}

static const struct rule options[] = {
	{ "-accel", "the <domain>, whose type must be kvm", " accel=kvm ", .first_key = "accel" },
	{ "-add-fd", "a file", " set fd opaque ", take_fd, "set" },
	{ "-audiodev", "<audio>", " id driver=none ", .first_key = "driver" },
	{ "-blockdev", "a <disk>",
	  " driver=file driver=host_device driver=raw filename node-name auto-read-only read-only file discard=unmap ",
	  .first_key = "driver" },
	{ "-boot", "<os>", " strict=on ", .first_key = "order" },
	{ "-chardev", .first_key = "backend" }, /* its user checks it */
	{ "-cpu", "the <cpu>, whose mode must be host-passthrough", " model=host migratable ",
	  .first_key = "model" },
	{ "-device", .take = take_device, .first_key = "driver" },
	{ "-display", "<graphics>", " type=none ", .first_key = "type" },
	{ "-m", "<memory>", " size ", take_memory, "size" },
	{ "-machine", "the machine",
	  " type=thaw type=none accel=kvm accel=kvm:tcg usb=off dump-guest-core=off acpi=on hpet=off ",
	  .first_key = "type" },
	{ "-mon", "the monitor", " chardev id mode=control ", take_monitor, "chardev" },
	{ "-msg", .first_key = "timestamp" },
	{ "-name", .first_key = "guest" },
	{ "-netdev", "an <interface>", " type=tap id fd vhost vhostfd ", .first_key = "type" },
	{ "-object", "an object",
	  " qom-type=secret qom-type=rng-random qom-type=rng-builtin id format file filename=/dev/urandom filename=/dev/random ",
	  .first_key = "qom-type" },
	{ "-overcommit", "<memoryBacking>", " mem-lock=off ", .first_key = "mem-lock" },
	{ "-rtc", "the <clock>", " base=utc ", .first_key = "base" },
	{ "-smp", "<vcpu>", " cpus sockets dies=1 clusters=1 cores threads=1 ", take_cpus, "cpus" },
	{ "-uuid", .first_key = "uuid" },
};

/* Returns how many arguments it took. */
static int take_plain(struct domain *domain, char **arguments)
{
	bool always;
	const struct {
		const char *name;
		bool *flag;
		const char **text;
	} table[] = {
		{ "-S", .flag = &domain->paused },
		{ "-no-reboot", .flag = &domain->no_reboot },
		{ "-no-shutdown", .flag = &domain->no_shutdown },
		{ "-thaw-changed-disks", .flag = &domain->changed_disks },
		{ "-kernel", .text = &domain->boot.kernel },
		{ "-initrd", .text = &domain->boot.initrd },
		{ "-append", .text = &domain->boot.cmdline },
		{ "-qmp", .text = &domain->probe_socket },
		{ "-pidfile", .text = &domain->pid_file },
		/* thaw is always so. */
		{ "-no-user-config", .flag = &always },
		{ "-nodefaults", .flag = &always },
		{ "-nographic", .flag = &always },
		{ "-no-hpet", .flag = &always },
		{ "-daemonize", .flag = &always }, /* for a probe */
	};

	for (size_t i = 0; i < ARRAY_SIZE(table); i++) {
		if (strcmp(*arguments, table[i].name) != 0)
			continue;
		if (table[i].flag)
			return *table[i].flag = true;
		*table[i].text = arguments[1];
		return arguments[1] ? 2 : 0;
	}
	if (!arguments[1] || strcmp(*arguments, "-incoming") != 0 ||
	    strcmp(arguments[1], "defer") != 0)
		return 0;
	domain->incoming = true;
	return 2;
}

static int take_option(struct domain *domain, char **arguments, struct error *err)
{
	json_object *properties;

	for (size_t i = 0; arguments[1] && i < ARRAY_SIZE(options); i++) {
		if (strcmp(*arguments, options[i].name) != 0)
			continue;
		properties = properties_parse(arguments[1], options[i].first_key, err);
		if (!properties)
			return -1;
		json_object_array_add(domain->parsed, properties);
		if (apply(domain, &options[i], properties, err))
			return -1;
		return 2;
	}
	if (!strcmp(*arguments, "-no-acpi"))
		return fail(
			err, ENOTSUP,
			"thaw always has ACPI; add <features><acpi/></features> to the domain's XML");
	if (!strcmp(*arguments, "-usb"))
		return fail(
			err, ENOTSUP,
			"thaw has no USB; add <controller type='usb' model='none'/> to the domain's devices");
	return fail_unsupported(err, "QEMU's option %s%s%s", *arguments,
				arguments[1] && *arguments[1] != '-' ? " " : "",
				arguments[1] && *arguments[1] != '-' ? arguments[1] : "");
}

int domain_parse(struct domain *domain, char **arguments, struct error *err)
{
	*domain = (struct domain){
		.parsed = json_object_new_array(),
		.boot.devices = &domain->devices,
		.devices.complete = true,
		.devices.without = { [STANDARD_BALLOON] = true, [STANDARD_RNG] = true },
		.monitor_fd = -1,
	};
	for (int taken; *arguments; arguments += taken) {
		taken = take_plain(domain, arguments) ?: take_option(domain, arguments, err);
		if (taken < 0)
			return -1;
	}
	for (unsigned int i = 0; i < domain->devices.disk_count; i++)
		domain->devices.disks[i].may_differ = domain->changed_disks;
	if (domain->probe_socket ?
		    !domain->pid_file :
		    domain->monitor_fd < 0 || !domain->ram_bytes || !domain->boot.vcpu_count)
		return fail(err, EINVAL,
			    "this is not a whole command line of libvirt's; see 'thaw --help'");
	if (!domain->probe_socket && !domain->boot.kernel)
		return fail(err, ENOTSUP,
			    "thaw has no firmware; give the domain's <os> a <kernel>");
	return 0;
}

void domain_free(struct domain *domain)
{
	json_object_put(domain->parsed);
}

int domain_open_log(const struct domain *domain, const char *path, struct error *err)
{
	static const char sets[] = "/dev/fdset/";
	int fd;

	if (!strncmp(path, sets, strlen(sets)))
		return claim_fd(property(find(domain, "set", path + strlen(sets)), "fd"), err);
	fd = open(path, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC | O_NOCTTY, 0600);
	return fd < 0 ? fail_errno(err, "cannot open %s", path) : fd;
}
