#include "vmm/cli/devices.h"

#include <string.h>
#include <strings.h>

#include "vmm/devices/tap.h"

/* Cuts a word off the end of the path. Any other comma is a part of the name. */
static bool take_suffix(struct disk_options *disk, const char *suffix)
{
	size_t length = strlen(suffix);
	bool found = disk->path_bytes > length &&
		     !strncasecmp(disk->path + disk->path_bytes - length, suffix, length);

	disk->path_bytes -= found ? length : 0;
	return found;
}

static void parse_disk(const char *text, struct disk_options *disk)
{
	*disk = (struct disk_options){ .path = text, .path_bytes = strlen(text) };
	for (;;) {
		if (!disk->may_differ && take_suffix(disk, ",changed"))
			disk->may_differ = true;
		else if (!disk->raw && take_suffix(disk, ",raw"))
			disk->raw = true;
		else if (!disk->embed && take_suffix(disk, ",embed"))
			disk->embed = true;
		else if (!disk->mode && take_suffix(disk, ",rw"))
			disk->mode = DISK_WRITABLE;
		else if (!disk->mode && take_suffix(disk, ",ro"))
			disk->mode = DISK_READ_ONLY;
		else if (!disk->mode && take_suffix(disk, ",cow"))
			disk->mode = DISK_COPY_ON_WRITE;
		else
			return;
	}
}

/* Returns whether the text starts with a word that ends there or at a comma, and steps over it. */
static bool take_word(const char **text, const char *word)
{
	size_t length = strlen(word);
	bool found = !strncasecmp(*text, word, length) && strchr(",\r", (*text)[length]);

	*text += found ? length : 0;
	return found;
}

/* No interface has a colon in its name, so "tap:user" can only be the tap of that name. */
static const char *parse_back_end(const char *text, struct net_options *net)
{
	*net = (struct net_options){ 0 };
	if (take_word(&text, "none")) {
		net->kind = NET_NONE;
	} else if (take_word(&text, "user")) {
		net->kind = NET_USER;
		net->reaches_loopback = take_word(&text, ",loopback");
	} else {
		net->tap = text + (strncasecmp(text, "tap:", strlen("tap:")) ? 0 : strlen("tap:"));
		net->tap_bytes = strcspn(net->tap, ",\r");
		text = net->tap + net->tap_bytes;
	}
	return text + !strcmp(text, "\r");
}

static int parse_net(const struct command *command, const char *text, bool restoring,
		     struct net_options *net)
{
	const char *rest = parse_back_end(text, net);
	bool has_mac = !strncasecmp(rest, ",mac=", strlen(",mac="));

	if (net->tap && (!net->tap_bytes || net->tap_bytes >= TAP_NAME_BYTES))
		return cli_usage_error(
			command,
			"--net takes user, none or the name of a tap device, of 1 to %d bytes, not '%s'",
			TAP_NAME_BYTES - 1, text);
	if (has_mac && restoring)
		return cli_usage_error(
			command,
			"a restored guest keeps its MAC address, so give --net only a name");
	if (*rest && (!has_mac || !parse_mac(rest + strlen(",mac="), net->mac)))
		return cli_usage_error(
			command,
			"--net takes TAP, none, user or user,loopback, and then any ,mac=ADDRESS with a unicast address such as 02:00:00:00:00:01, not '%s'",
			text);
	return CLI_GO_ON;
}

int cli_parse_devices(const struct command *command, const struct device_arguments *given,
		      bool restoring, struct device_options *options)
{
	static const char *const standard[] = {
		[STANDARD_BALLOON] = "balloon",
		[STANDARD_RNG] = "rng",
		[STANDARD_VSOCK] = "vsock",
		[STANDARD_VMGENID] = "vmgenid",
		NULL,
	};

	if (given->disks.count > MAX_DISKS || given->nets.count > MAX_NETS)
		return cli_usage_error(command, "a guest has at most %d disks and %d network cards",
				       MAX_DISKS, MAX_NETS);
	options->disk_count = given->disks.count;
	options->net_count = given->nets.count;
	for (size_t i = 0; i < given->disks.count; i++) {
		struct disk_options *disk = &options->disks[i];

		parse_disk(given->disks.items[i], disk);
		if (disk->embed && disk->mode == DISK_WRITABLE)
			return cli_usage_error(
				command, ",embed leaves the image as it is, so leave out ,rw");
		if (disk->embed && !disk->mode)
			disk->mode = restoring ? DISK_UNWRITTEN : DISK_COPY_ON_WRITE;
	}
	for (size_t i = 0; i < given->nets.count; i++) {
		if (parse_net(command, given->nets.items[i], restoring, &options->nets[i]) !=
		    CLI_GO_ON)
			return EXIT_USAGE;
	}
	for (size_t i = 0; i < given->without.count; i++) {
		int choice = cli_parse_choice(given->without.items[i], standard);

		if (choice < 0)
			return cli_usage_error(
				command, "--without takes balloon, rng, vsock or vmgenid, not '%s'",
				given->without.items[i]);
		options->without[choice] = true;
	}
	if (options->without[STANDARD_VSOCK] && options->vsock_path)
		return cli_usage_error(
			command, "--vsock needs the vsock device, so leave out --without vsock");
	return CLI_GO_ON;
}
