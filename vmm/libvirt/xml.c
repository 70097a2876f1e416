#include "vmm/libvirt/xml.h"

#include <inttypes.h>
#include <locale.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#define MMIO "      <address type='virtio-mmio'/>\n"

/* After a failure it goes on writing, in vain. */
struct xml {
	FILE *file;
	struct error *err;
	int result;
};

static bool is_utf8(const char *text)
{
	locale_t utf8 = newlocale(LC_CTYPE_MASK, "C.UTF-8", NULL), before = uselocale(utf8);
	bool valid = !utf8 || mbstowcs(NULL, text, 0) != (size_t)-1;

	uselocale(before);
	if (utf8)
		freelocale(utf8);
	return valid;
}

/* Fit for an element or an attribute. */
static void put_text(struct xml *xml, const char *before, const char *text, const char *after)
{
	bool valid = is_utf8(text);

	fputs(before, xml->file);
	for (const char *c = text; *c; c++) {
		if (strchr("&<>'\"\t\n\r", *c))
			fprintf(xml->file, "&#%d;", *c);
		else if ((unsigned char)*c < ' ')
			valid = false;
		else
			fputc(*c, xml->file);
	}
	fputs(after, xml->file);
	if (!valid)
		xml->result = fail(
			xml->err, EILSEQ,
			"XML cannot hold a control character, or text that is not UTF-8; change the value of %s",
			before + strspn(before, " "));
}

static void put_path(struct xml *xml, const char *before, const char *path, const char *after)
{
	char absolute[PATH_MAX];

	if (realpath(path, absolute))
		put_text(xml, before, absolute, after);
	else
		xml->result = fail_errno(xml->err, "cannot find %s", path);
}

static void put_disk(struct xml *xml, const struct disk_options *disk, unsigned int number)
{
	char path[PATH_MAX];
	struct stat status;
	bool block;

	snprintf(path, sizeof(path), "%.*s", (int)disk->path_bytes, disk->path);
	block = !stat(path, &status) && S_ISBLK(status.st_mode);
	if (disk->mode == DISK_COPY_ON_WRITE)
		xml->result = fail(
			xml->err, ENOTSUP,
			"libvirt cannot boot a guest with a ,cow disk; boot it with 'thaw run', and use its snapshot");
	fprintf(xml->file, "    <disk type='%s'>\n      <driver name='qemu' type='raw'/>\n",
		block ? "block" : "file");
	put_path(xml, block ? "      <source dev='" : "      <source file='", path, "'/>\n");
	fprintf(xml->file, "      <target dev='vd%c' bus='virtio'/>\n%s" MMIO "    </disk>\n",
		'a' + number,
		disk->mode == DISK_READ_ONLY || disk->mode == DISK_UNWRITTEN ?
			"      <readonly/>\n" :
			"");
}

static void put_net(struct xml *xml, const struct net_options *net)
{
	const uint8_t *mac = net->mac;
	char name[TAP_NAME_BYTES];

	snprintf(name, sizeof(name), "%.*s", (int)net->tap_bytes, net->tap);
	fputs("    <interface type='ethernet'>\n", xml->file);
	if (net_has_mac(net))
		fprintf(xml->file, "      <mac address='%02x:%02x:%02x:%02x:%02x:%02x'/>\n", mac[0],
			mac[1], mac[2], mac[3], mac[4], mac[5]);
	put_text(xml, "      <target dev='", name, "' managed='no'/>\n");
	fputs("      <model type='virtio'/>\n" MMIO "    </interface>\n", xml->file);
}

static void put_devices(struct xml *xml, const struct definition *definition)
{
	const struct device_options *devices = &definition->devices;

	put_path(xml, "    <emulator>", definition->emulator, "</emulator>\n");
	for (unsigned int i = 0; i < devices->disk_count; i++)
		put_disk(xml, &devices->disks[i], i);
	for (unsigned int i = 0; i < devices->net_count; i++)
		put_net(xml, &devices->nets[i]);
	fputs("    <controller type='usb' model='none'/>\n    <serial type='pty'/>\n", xml->file);
	fputs(devices->without[STANDARD_BALLOON] ? "    <memballoon model='none'/>\n" :
						   "    <memballoon model='virtio'>\n" MMIO
						   "    </memballoon>\n",
	      xml->file);
	if (!devices->without[STANDARD_RNG])
		fputs("    <rng model='virtio'>\n      <backend model='builtin'/>\n" MMIO
		      "    </rng>\n",
		      xml->file);
}

static void put_domain(struct xml *xml, const struct definition *definition)
{
	const struct boot_config *boot = &definition->boot;
	bool changed_disks = false;

	fputs("<domain type='kvm'>\n", xml->file);
	put_text(xml, "  <name>", definition->name, "</name>\n");
	fprintf(xml->file, "  <memory unit='MiB'>%" PRIu64 "</memory>\n  <vcpu>%u</vcpu>\n",
		definition->ram_bytes / MIB, boot->vcpu_count);
	fputs("  <os>\n    <type arch='x86_64' machine='thaw'>hvm</type>\n", xml->file);
	put_path(xml, "    <kernel>", boot->kernel, "</kernel>\n");
	if (boot->initrd)
		put_path(xml, "    <initrd>", boot->initrd, "</initrd>\n");
	if (boot->cmdline)
		put_text(xml, "    <cmdline>", boot->cmdline, "</cmdline>\n");
	fprintf(xml->file,
		"  </os>\n  <features>\n    <acpi/>\n  </features>\n  <cpu mode='host-passthrough'/>\n"
		"  <on_reboot>%s</on_reboot>\n  <devices>\n",
		definition->from_snapshot ? "destroy" : "restart");
	put_devices(xml, definition);
	fputs("  </devices>\n", xml->file);
	for (unsigned int i = 0; i < definition->devices.disk_count; i++)
		changed_disks |= definition->devices.disks[i].may_differ;
	if (changed_disks)
		fputs("  <commandline xmlns='http://libvirt.org/schemas/domain/qemu/1.0'>\n"
		      "    <arg value='-thaw-changed-disks'/>\n  </commandline>\n",
		      xml->file);
	fputs("</domain>\n", xml->file);
}

char *definition_to_xml(const struct definition *definition, struct error *err)
{
	char *text = NULL;
	size_t size_bytes;
	struct xml xml = { open_memstream(&text, &size_bytes), err, 0 };

	if (xml.file)
		put_domain(&xml, definition);
	if (!xml.file || fclose(xml.file))
		xml.result = fail_errno(err, "cannot make the XML");
	if (!xml.result)
		return text;
	free(text);
	return NULL;
}
