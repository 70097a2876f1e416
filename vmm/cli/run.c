#include <stdio.h>
#include <string.h>

#include "vmm/cli/guest.h"

static const char help[] =
	"Usage: thaw run --kernel FILE [OPTION...] [-- COMMAND...]\n"
	"\n"
	"Boots a guest, and runs it until it powers off or reboots.\n"
	"\n"
	"  --kernel FILE       a Linux bzImage, or an ELF file such as vmlinux\n"
	"  --initrd FILE       an initramfs\n"
	"  --cmdline TEXT      more kernel options; the console is set up already\n"
	"  --memory SIZE       RAM, from 64M to 512G (default 512M)\n"
	"  --cpus N            vCPUs, from 1 to 32 (default 1)\n"
	"  --cpu LEVEL         x86-64-v2, x86-64-v3 or x86-64-v4, so that a snapshot can move to any\n"
	"                      CPU of that level and vendor; the default is host, with all features\n"
	"  --disk IMAGE        a raw disk image; IMAGE,ro is read-only, and IMAGE,cow leaves the\n"
	"                      image as it is and keeps the writes aside; add ,raw if it only looks like\n"
	"                      another format, and ,embed for snapshots to hold it; may be repeated\n"
	"  --net NETWORK       a network card: user for connections to the outside with no set-up, the\n"
	"                      name of a tap device, or none; add ,mac=ADDRESS; may be repeated\n"
	"  --without DEVICE    leave out balloon, rng, vsock or vmgenid; may be repeated\n"
	"  --huge-pages        take RAM from the pool of 2 MiB pages (vm.nr_hugepages)\n" HELP_SERVICE
		HELP_SESSION "\n"
	"Example:\n"
	"  thaw run --kernel bzImage --initrd guest.cpio --snapshot guest.thaw --snapshot-on READY\n";

static int run(const struct command *command, int argc, char **argv)
{
	struct session_arguments given = { 0 };
	const char *memory = NULL, *cpus = NULL, *cpu = NULL;
	struct boot_config config = { .devices = &given.options.vm.devices };
	bool huge = false;
	const struct argument table[] = {
		{ "kernel", .text = &config.kernel, .required = true },
		{ "initrd", .text = &config.initrd },
		{ "cmdline", .text = &config.cmdline },
		{ "memory", .text = &memory },
		{ "cpus", .text = &cpus },
		{ "cpu", .text = &cpu },
		{ "huge-pages", .flag = &huge },
		{ "without", .list = &given.devices.without },
		SERVICE_ARGUMENTS(given),
		SESSION_ARGUMENTS(given),
		{ 0 },
	};
	int status = cli_parse(command, argc, argv, table);
	const char *inputs[] = { config.kernel, config.initrd };
	uint64_t ram_bytes;

	if (status == CLI_GO_ON && cpu)
		status = cli_parse_level(command, cpu, &config.cpu_level);
	if (status == CLI_GO_ON)
		status = cli_parse_shape(command, memory, cpus, &ram_bytes, &config.vcpu_count);
	if (status == CLI_GO_ON)
		status = cli_check_session(command, &given, inputs, ARRAY_SIZE(inputs));
	if (status != CLI_GO_ON)
		return status;
	status = session_boot(&given.options, &config, ram_bytes, huge);
	guest_command_free(&given.task.command);
	return status;
}

const struct command run_command = { "run", "boot a guest", help, run };
