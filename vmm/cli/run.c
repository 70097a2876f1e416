#include <inttypes.h>

#include "vmm/cli/guest.h"
#include "vmm/virtio/bus.h"
#include "vmm/x86/boot.h"
#include "vmm/x86/platform.h"

static const char help[] =
	"Usage: thaw run --kernel FILE [OPTION...] [-- COMMAND...]\n"
	"\n"
	"Boots a guest, and runs it until it powers off or reboots.\n"
	"\n"
	"  --kernel FILE       a Linux bzImage, or an ELF file with a PVH entry point\n"
	"  --initrd FILE       an initramfs\n"
	"  --cmdline TEXT      more kernel options; the console is set up already\n"
	"  --memory SIZE       RAM, from 64M to 512G (default 512M)\n"
	"  --cpus N            vCPUs, from 1 to 32 (default 1)\n"
	"  --disk IMAGE        a raw disk image; IMAGE,ro is read-only, and IMAGE,cow leaves the\n"
	"                      image as it is and keeps the writes aside; may be repeated\n"
	"  --net TAP           a network card on a tap device, or TAP,mac=ADDRESS; may be repeated\n"
	"  --without DEVICE    leave out balloon, rng, vsock or vmgenid; may be repeated\n" HELP_SESSION
	"\n"
	"Example:\n"
	"  thaw run --kernel bzImage --initrd app.cpio --snapshot app.thaw --snapshot-on READY\n";

static int parse_shape(const struct command *command, const char *memory, const char *cpus,
		       uint64_t *ram_bytes, unsigned int *vcpu_count)
{
	if (!parse_size(memory, ram_bytes) || *ram_bytes < MIN_RAM_BYTES ||
	    *ram_bytes > MAX_RAM_BYTES)
		return cli_usage_error(command,
				       "--memory takes a size with a unit, from %" PRIu64
				       "M to %" PRIu64 "G, not '%s'",
				       MIN_RAM_BYTES / MIB, MAX_RAM_BYTES / GIB, memory);
	*ram_bytes = align_up(*ram_bytes, MIB);
	return cli_parse_count(command, "cpus", cpus, MAX_VCPUS, vcpu_count);
}

static int boot(struct session *session, const struct boot_config *config, uint64_t ram_bytes,
		bool huge, struct error *err)
{
	struct machine_model model = { .vcpu_count = config->vcpu_count };
	uint32_t entry_gpa;

	if (ram_create(&session->ram, ram_bytes, huge, err) ||
	    boot_load(&session->ram, config, &entry_gpa, err))
		return -1;
	timeline_end_phase(&session->timeline, "load_kernel");
	session->machine = machine_create(&session->ram, &session->console, &model, NULL, err);
	if (!session->machine ||
	    virtio_bus_open(session->machine, (struct virtio_origin){ .options = config->devices },
			    err) ||
	    platform_prepare_boot(session->machine, err) ||
	    boot_start_vcpu(&session->machine->vcpus[0], entry_gpa, err))
		return -1;
	timeline_end_phase(&session->timeline, "create_vm");
	return 0;
}

static int run(const struct command *command, int argc, char **argv)
{
	struct session_arguments given = { 0 };
	const char *memory = NULL, *cpus = NULL;
	struct boot_config config = { .devices = &given.options.devices };
	bool huge = false;
	const struct argument table[] = {
		{ "kernel", .text = &config.kernel, .required = true },
		{ "initrd", .text = &config.initrd },
		{ "cmdline", .text = &config.cmdline },
		{ "memory", .text = &memory },
		{ "cpus", .text = &cpus },
		{ "huge-pages", .flag = &huge },
		{ "without", .list = &given.devices.without },
		SESSION_ARGUMENTS(given),
		{ 0 },
	};
	int status = cli_parse(command, argc, argv, table);
	const char *inputs[] = { config.kernel, config.initrd };
	struct session session;
	uint64_t ram_bytes;
	struct error err;

	if (status == CLI_GO_ON)
		status = parse_shape(command, memory ?: "512M", cpus ?: "1", &ram_bytes,
				     &config.vcpu_count);
	if (status == CLI_GO_ON)
		status = cli_check_session(command, &given, inputs, ARRAY_SIZE(inputs));
	if (status != CLI_GO_ON)
		return status;

	if (session_open(&session, &given.options, &err) ||
	    boot(&session, &config, ram_bytes, huge, &err))
		status = report_error(&err);
	else
		status = session_run(&session);
	session_close(&session);
	return status;
}

const struct command run_command = { "run", "boot a guest", help, run };
