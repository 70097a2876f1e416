#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "vmm/cli/guest.h"
#include "vmm/libvirt/client.h"
#include "vmm/libvirt/xml.h"

static const char help[] =
	"Usage: thaw libvirt restore SNAPSHOT --name NAME [--connect URI] [OPTION...]\n"
	"       thaw libvirt xml SNAPSHOT --name NAME [OPTION...]\n"
	"       thaw libvirt xml --kernel FILE --name NAME [OPTION...]\n"
	"\n"
	"'restore' starts a transient libvirt domain from a snapshot. 'xml' prints a definition for\n"
	"'virsh define', of a domain that starts from a snapshot or boots a kernel.\n"
	"\n"
	"  --name NAME         of the domain\n"
	"  --connect URI       qemu:///session or qemu:///system (default: as for virsh)\n"
	"  --emulator FILE     the thaw that libvirt is to run (default: this one)\n"
	"  --disk, --net       as for 'thaw restore' or 'thaw run'\n"
	"  --kernel, --initrd, --cmdline, --memory, --cpus, --without\n"
	"                      as for 'thaw run'\n"
	"\n"
	"Example:\n"
	"  thaw libvirt restore app.thaw --name app --connect qemu:///session\n";

enum action {
	ACTION_RESTORE,
	ACTION_XML,
};

struct given {
	const char *action, *snapshot, *uri, *memory, *cpus;
	struct device_arguments devices;
};

static int check_devices(const struct command *command, const struct device_options *devices)
{
	for (size_t i = 0; i < devices->disk_count; i++) {
		if (devices->disks[i].embed)
			return cli_usage_error(command,
					       "a domain's disks are files, so leave out ,embed");
	}
	for (size_t i = 0; i < devices->net_count; i++) {
		if (devices->nets[i].kind != NET_TAP)
			return cli_usage_error(command,
					       "a domain's network is a tap; name one with --net");
	}
	return CLI_GO_ON;
}

static int check(const struct command *command, const struct given *given, int action,
		 struct definition *definition)
{
	struct boot_config *boot = &definition->boot;

	if (action < 0)
		return cli_usage_error(command, "choose restore or xml, not '%s'", given->action);
	if (!given->snapshot && (action == ACTION_RESTORE || !boot->kernel))
		return cli_usage_error(command, "SNAPSHOT%s is missing",
				       action == ACTION_XML ? " or --kernel" : "");
	if (given->snapshot && (boot->kernel || boot->initrd || boot->cmdline || given->memory ||
				given->cpus || given->devices.without.count))
		return cli_usage_error(
			command,
			"a snapshot already describes its machine, so leave out the options of 'thaw run'");
	if (given->uri && action == ACTION_XML)
		return cli_usage_error(command,
				       "'xml' does not talk to libvirt, so leave out --connect");
	if (!*definition->name || strpbrk(definition->name, "/\n"))
		return cli_usage_error(
			command, "a libvirt name cannot be empty, or have a slash or a line end");
	if (cli_parse_devices(command, &given->devices, given->snapshot, &definition->devices) !=
		    CLI_GO_ON ||
	    check_devices(command, &definition->devices) != CLI_GO_ON)
		return EXIT_USAGE;
	if (definition->devices.without[STANDARD_VSOCK] ||
	    definition->devices.without[STANDARD_VMGENID])
		return cli_usage_error(command, "a domain can be only --without balloon or rng");
	boot->kernel = given->snapshot ?: boot->kernel;
	definition->emulator = definition->emulator ?: "/proc/self/exe";
	return cli_parse_shape(command, given->memory, given->cpus, &definition->ram_bytes,
			       &boot->vcpu_count);
}

static int run(const struct command *command, int argc, char **argv)
{
	static const char *const actions[] = {
		[ACTION_RESTORE] = "restore", [ACTION_XML] = "xml", NULL
	};
	struct definition definition = { 0 };
	struct given given = { 0 };
	const struct argument table[] = {
		{ "ACTION", .text = &given.action },
		{ "SNAPSHOT", .text = &given.snapshot, .optional = true },
		{ "name", .text = &definition.name, .required = true },
		{ "connect", .text = &given.uri },
		{ "emulator", .text = &definition.emulator },
		{ "kernel", .text = &definition.boot.kernel },
		{ "initrd", .text = &definition.boot.initrd },
		{ "cmdline", .text = &definition.boot.cmdline },
		{ "memory", .text = &given.memory },
		{ "cpus", .text = &given.cpus },
		{ "disk", .list = &given.devices.disks },
		{ "net", .list = &given.devices.nets },
		{ "without", .list = &given.devices.without },
		{ 0 },
	};
	int status = cli_parse(command, argc, argv, table), action;
	struct error err;
	char *xml;

	if (status != CLI_GO_ON)
		return status;
	action = cli_parse_choice(given.action, actions);
	status = check(command, &given, action, &definition);
	if (status != CLI_GO_ON)
		return status;
	if ((given.snapshot ? definition_from_snapshot(&definition, &err) :
			      definition_check_disks(&definition, &err)) ||
	    !(xml = definition_to_xml(&definition, &err)))
		return report_error(&err);
	status = EXIT_SUCCESS;
	if (action == ACTION_XML)
		fputs(xml, stdout);
	else if (libvirt_create_domain(given.uri, xml, &err))
		status = report_error(&err);
	else
		report("the domain '%s' is running", definition.name);
	free(xml);
	return status;
}

const struct command libvirt_command = { "libvirt", "start a libvirt domain, or print its XML",
					 help, run };
