/* Does for a guest what a distribution's initramfs would, with no other program to lean on. */
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <linux/virtio_ids.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "images/agent/agent.h"

#define ROOT_DISK "/dev/vda"

static void mount_at(const char *type, const char *folder, const char *options)
{
	mkdir(folder, 0755);
	if (mount(type, folder, type, MS_NOSUID, options))
		warn("cannot mount %s", folder);
}

/* A list has the files of some modules, one a line, each after those that it needs. */
static void load_modules(const char *name)
{
	char path[256], module[128];
	FILE *list;

	snprintf(path, sizeof(path), HOME_FOLDER "/modules/%s.list", name);
	list = fopen(path, "re");
	while (list && fscanf(list, "%127s", module) == 1) {
		int fd;

		snprintf(path, sizeof(path), HOME_FOLDER "/modules/%s", module);
		fd = open(path, O_RDONLY | O_CLOEXEC);
		if (fd < 0)
			continue; /* it is loaded already */
		if (syscall(SYS_finit_module, fd, "", 0) && errno != EEXIST && errno != ENOSYS)
			warn("cannot load %s, which must be from the guest's kernel", module);
		close(fd);
		unlink(path); /* it would be in every snapshot */
	}
	if (list)
		fclose(list);
}

static size_t count_matches(const char *pattern)
{
	glob_t found = { 0 };
	size_t count = glob(pattern, 0, NULL, &found) ? 0 : found.gl_pathc;

	globfree(&found);
	return count;
}

/* Only what has no driver yet gets one, so a kernel with all of them built in needs no modules. */
static bool load_drivers(void)
{
	bool vsock = false;
	glob_t devices = { 0 };
	char path[256];

	if (!count_matches("/sys/bus/platform/drivers/virtio-mmio") &&
	    count_matches("/sys/bus/platform/devices/LNRO0005:*"))
		load_modules("mmio");
	if (!count_matches("/dev/input/event*") && count_matches("/sys/bus/acpi/devices/PNP0C0C:*"))
		load_modules("button");
	glob("/sys/bus/virtio/devices/*", 0, NULL, &devices);
	for (size_t i = 0; i < devices.gl_pathc; i++) {
		char id[8] = "";
		int fd;

		snprintf(path, sizeof(path), "%s/device", devices.gl_pathv[i]);
		fd = open(path, O_RDONLY | O_CLOEXEC);
		snprintf(path, sizeof(path), "%s/driver", devices.gl_pathv[i]);
		if (read(fd, id, sizeof("0x0000") - 1) > 0 && access(path, F_OK))
			load_modules(id);
		close(fd);
		vsock |= strtoul(id, NULL, 16) == VIRTIO_ID_VSOCK && !access(path, F_OK);
	}
	globfree(&devices);
	glob(HOME_FOLDER "/modules/*.ko", 0, NULL, &devices);
	for (size_t i = 0; i < devices.gl_pathc; i++)
		unlink(devices.gl_pathv[i]);
	globfree(&devices);
	return vsock;
}

static void move_to_disk(void)
{
	int fd = open(ROOT_DISK, O_RDONLY | O_CLOEXEC), read_only = 0;

	if (fd < 0)
		errx(EXIT_FAILURE, "this guest's root is on a disk; give it to thaw with --disk");
	ioctl(fd, BLKROGET, &read_only);
	close(fd);
	mkdir("/disk", 0755);
	if (mount(ROOT_DISK, "/disk", "ext4", read_only ? MS_RDONLY : 0, NULL) || chdir("/disk") ||
	    mount("/dev", "dev", NULL, MS_MOVE, NULL) ||
	    mount("/sys", "sys", NULL, MS_MOVE, NULL) || mount(".", "/", NULL, MS_MOVE, NULL) ||
	    chroot(".") || chdir("/"))
		err(EXIT_FAILURE, "cannot use the first disk as the root");
	if (read_only) {
		mount_at("tmpfs", "/tmp", NULL);
		mount_at("tmpfs", "/run", "mode=755");
	}
}

bool boot_prepare(void)
{
	static const char *const links[][2] = {
		{ "/proc/self/fd", "/dev/fd" },
		{ "fd/0", "/dev/stdin" },
		{ "fd/1", "/dev/stdout" },
		{ "fd/2", "/dev/stderr" },
	};
	bool vsock;

	mount_at("devtmpfs", "/dev", NULL);
	mount_at("sysfs", "/sys", NULL);
	vsock = load_drivers();
	if (!access(HOME_FOLDER "/root-is-on-disk", F_OK))
		move_to_disk();
	mount_at("proc", "/proc", NULL);
	mount_at("devpts", "/dev/pts", NULL);
	mount_at("tmpfs", "/dev/shm", NULL);
	for (size_t i = 0; i < sizeof(links) / sizeof(*links); i++) {
		if (symlink(links[i][0], links[i][1]))
			warn("cannot make %s", links[i][1]);
	}
	return vsock;
}
