/* Loads the kernel modules that images/ has put in the guest. */
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <linux/virtio_ids.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "vmm/agent/agent.h"

/* A list has the files of some modules, one a line, each after those that it needs. */
static bool load_modules(const char *name)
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
	return list;
}

static size_t count_matches(const char *pattern)
{
	glob_t found = { 0 };
	size_t count = glob(pattern, 0, NULL, &found) ? 0 : found.gl_pathc;

	globfree(&found);
	return count;
}

/* Only what has no driver yet gets one, so a kernel with all of them built in needs no modules. */
bool modules_load_drivers(void)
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

/* Any process can make the kernel ask for a name of its choice. */
bool modules_load_on_demand(const char *alias)
{
	char name[128];

	snprintf(name, sizeof(name), "on-demand/%s", alias);
	return !strchr(alias, '/') && load_modules(name);
}
