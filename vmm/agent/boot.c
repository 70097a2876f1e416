/* Does for a guest what a distribution's initramfs would, with no other program to lean on. */
#include <err.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <unistd.h>

#include "vmm/agent/agent.h"

#define ROOT_DISK "/dev/vda"
#define NEW_ROOT  HOME_FOLDER "/root"

/* When it runs out of room, the kernel starts what it has. The mark is the archive's last file. */
static void check_unpacked(void)
{
	if (!access(HOME_FOLDER "/ends-with-a-mark", F_OK) && access(HOME_FOLDER "/mark", F_OK))
		errx(EXIT_FAILURE,
		     "the kernel could not unpack all of the initramfs; raise --memory");
}

/* Returns whether it is read-only. */
static bool mount_disk(void)
{
	int fd = open(ROOT_DISK, O_RDONLY | O_CLOEXEC), read_only = 0;

	if (fd < 0)
		errx(EXIT_FAILURE, "this guest's root is on a disk; give it to thaw with --disk");
	ioctl(fd, BLKROGET, &read_only);
	close(fd);
	if (mount(ROOT_DISK, NEW_ROOT, "ext4", read_only ? MS_RDONLY : 0, NULL))
		err(EXIT_FAILURE, "cannot use the first disk as the root");
	mkdir(NEW_ROOT HOME_FOLDER, 0755);
	if (mount(HOME_FOLDER, NEW_ROOT HOME_FOLDER, NULL, MS_BIND, NULL))
		warn("cannot mount %s", HOME_FOLDER);
	return read_only;
}

/*
 * Even the initramfs is mounted anew, because pivot_root() refuses to leave the kernel's own root.
 */
static void enter_root(void)
{
	bool read_only = false;

	mkdir(HOME_FOLDER, 0755);
	mkdir(NEW_ROOT, 0755);
	if (!access(HOME_FOLDER "/root-is-on-disk", F_OK))
		read_only = mount_disk();
	else if (mount("/", NEW_ROOT, NULL, MS_BIND, NULL))
		err(EXIT_FAILURE, "cannot mount the initramfs");
	if (chdir(NEW_ROOT) || mount("/dev", "dev", NULL, MS_MOVE, NULL) ||
	    mount("/sys", "sys", NULL, MS_MOVE, NULL) || mount(".", "/", NULL, MS_MOVE, NULL) ||
	    chroot(".") || chdir("/"))
		err(EXIT_FAILURE, "cannot enter the root file system");
	if (read_only) {
		mount_at("tmpfs", "/tmp", 0, NULL);
		mount_at("tmpfs", "/run", 0, "mode=755");
	}
}

bool boot_prepare(void)
{
	bool vsock;

	check_unpacked();
	attributes_restore();
	mount_at("devtmpfs", "/dev", 0, NULL);
	mount_at("sysfs", "/sys", MS_NODEV | MS_NOEXEC, NULL);
	vsock = modules_load_drivers();
	enter_root();
	return vsock;
}
