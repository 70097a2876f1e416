#include "vmm/devices/disk/format.h"

#include <string.h>

#include "snapshot-format/base/magic.h"

/* In the last sector, and not the first. */
#define AT_END SECTOR_BYTES

#define MAGIC(text) text, sizeof(text) - 1

static const struct format {
	const char *name;
	size_t offset;
	const char *magic;
	size_t magic_bytes;
	const char *driver;   /* qemu-img's */
	const char *unpacker; /* or else the command that gives what is in it */
} formats[] = {
	{ "qcow2", 0, MAGIC("QFI\xfb"), .driver = "qcow2" },
	{ "QED", 0, MAGIC("QED\0"), .driver = "qed" },
	{ "VMDK", 0, MAGIC("KDMV"), .driver = "vmdk" },
	{ "VMDK", 0, MAGIC("COWD"), .driver = "vmdk" },
	{ "VMDK", 0, MAGIC("# Disk DescriptorFile"), .driver = "vmdk" },
	{ "VDI", 0x40, MAGIC("\x7f\x10\xda\xbe"), .driver = "vdi" },
	{ "VHDX", 0, MAGIC("vhdxfile"), .driver = "vhdx" },
	{ "VHD", 0, MAGIC("conectix"), .driver = "vpc" },
	{ "VHD", AT_END, MAGIC("conectix"), .driver = "vpc" },
	{ "Parallels", 0, MAGIC("WithoutFreeSpace"), .driver = "parallels" },
	{ "Parallels", 0, MAGIC("WithouFreSpacExt"), .driver = "parallels" },
	{ "Bochs", 0, MAGIC("Bochs Virtual HD Image"), .driver = "bochs" },
	{ "DMG", AT_END, MAGIC("koly"), .driver = "dmg" },
	{ "Android sparse", 0, MAGIC("\x3a\xff\x26\xed"), .unpacker = "simg2img" },
	{ "gzip", 0, MAGIC("\x1f\x8b\x08"), .unpacker = "gunzip" },
	{ "xz", 0,
	  MAGIC("\xfd"
		"7zXZ"),
	  .unpacker = "unxz" },
	{ "zstd", 0, MAGIC("\x28\xb5\x2f\xfd"), .unpacker = "unzstd" },
	{ "thaw snapshot", 0, MAGIC(HEADER_MAGIC), .unpacker = "thaw export" },
};

static int refuse(const struct byte_source *image, const struct format *format, struct error *err)
{
	if (format->driver)
		return fail(
			err, EMEDIUMTYPE,
			"%s is a %s image, and thaw takes only raw ones; convert it with \"qemu-img convert -f %s -O raw '%s' disk.raw\". If it is a raw disk that a guest has written to, do not convert it: put ,raw after its name",
			image->name, format->name, format->driver, image->name);
	return fail(
		err, EMEDIUMTYPE,
		"%s is a %s file, and not a raw disk image; unpack it with '%s', or put ,raw after its name if it really is raw",
		image->name, format->name, format->unpacker);
}

/* A disk that is only read is also a way to hand the guest a file, which may well be compressed. */
int disk_check_raw(struct byte_source *image, bool writable, struct error *err)
{
	bool as_file = !writable && !(image->size_bytes % SECTOR_BYTES);
	size_t size_bytes = MIN(image->size_bytes, SECTOR_BYTES);
	char edges[2 * SECTOR_BYTES] = "";

	if (bytes_read(image, edges, size_bytes, 0, err) ||
	    bytes_read(image, edges + AT_END, size_bytes, image->size_bytes - size_bytes, err))
		return -1;
	for (const struct format *format = formats; format < formats + ARRAY_SIZE(formats);
	     format++) {
		if (!memcmp(edges + format->offset, format->magic, format->magic_bytes) &&
		    (format->driver || !as_file))
			return refuse(image, format, err);
	}
	return 0;
}
