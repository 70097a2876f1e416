#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <unistd.h>

#include "images/agent/agent.h"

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
