#include <dirent.h>
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <unistd.h>

#include "vmm/agent/agent.h"

void mount_at(const char *type, const char *folder, unsigned long flags, const char *options)
{
	mkdir(folder, 0755);
	if (mount(type, folder, type, MS_NOSUID | flags, options))
		warn("cannot mount %s", folder);
}

void write_setting(const char *path, const char *text)
{
	int fd = open(path, O_WRONLY | O_CLOEXEC);

	if (fd < 0)
		return;
	while (write(fd, text, strlen(text)) < 0 && errno == EINTR)
		continue;
	close(fd);
}

size_t read_about(pid_t pid, const char *name, char *text, size_t room_bytes)
{
	ssize_t size_bytes;
	char path[64];
	int fd;

	snprintf(path, sizeof(path), "/proc/%d/%s", pid, name);
	fd = open(path, O_RDONLY | O_CLOEXEC);
	size_bytes = read(fd, text, room_bytes - 1);
	close(fd);
	if (size_bytes < 0)
		size_bytes = 0;
	text[size_bytes] = '\0';
	return size_bytes;
}

/* The kernel's threads have no executable, and nor has a process that has ended. */
void for_each_program(void (*visit)(pid_t pid, void *context), void *context)
{
	DIR *all = opendir("/proc");
	char path[64], byte;

	if (!all)
		return;
	for (struct dirent *entry; (entry = readdir(all));) {
		pid_t pid = (pid_t)strtol(entry->d_name, NULL, 10);

		snprintf(path, sizeof(path), "/proc/%d/exe", pid);
		if (pid > 1 && pid != getpid() && readlink(path, &byte, 1) > 0)
			visit(pid, context);
	}
	closedir(all);
}
