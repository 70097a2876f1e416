/* Preloaded into a pool, it tries what someone might who had broken into a guest's process. */
#include <dlfcn.h>
#include <fcntl.h>
#include <linux/kvm.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#define MAX_FD 256

static void tell(const char *deed, bool has_worked)
{
	dprintf(STDERR_FILENO, "intruder %s: %s\n", has_worked ? "can" : "cannot", deed);
}

static bool opens(const char *path, int flags)
{
	int fd = open(path, flags, 0600);

	return fd >= 0 && !close(fd);
}

static void try_the_cache(void)
{
	const char *folder = getenv("THAW_SHARE_DIR") ?: "";
	char link[64], path[4096] = "";
	ssize_t length;

	for (int fd = 0; fd < MAX_FD; fd++) {
		snprintf(link, sizeof(link), "/proc/self/fd/%d", fd);
		length = readlink(link, path, sizeof(path) - 1);
		path[length > 0 ? length : 0] = '\0';
		if (!strstr(path, folder) || !strstr(path, ".pages"))
			continue;
		tell("write to the cache",
		     mmap(NULL, 1, PROT_WRITE, MAP_SHARED, fd, 0) != MAP_FAILED);
		tell("reopen the cache", opens(link, O_RDWR) || opens(path, O_RDWR));
		tell("change the cache's mode", !fchmod(fd, 0600));
		tell("remove the cache", !unlink(path));
	}
}

static void intrude(void)
{
	tell("read a file", opens("private", O_RDONLY));
	tell("list a folder", opens(".", O_RDONLY | O_DIRECTORY));
	tell("make a file", opens("made", O_WRONLY | O_CREAT));
	tell("empty a file", opens("private", O_RDONLY | O_TRUNC));
	tell("make a socket", socket(AF_UNIX, SOCK_STREAM, 0) >= 0);
	try_the_cache();
	tell("use KVM", opens("/dev/kvm", O_RDWR));
}

int ioctl(int fd, unsigned long request, ...)
{
	static atomic_bool has_run;
	int (*real)(int, unsigned long, ...) = dlsym(RTLD_NEXT, "ioctl");
	va_list arguments;
	void *argument;

	va_start(arguments, request);
	argument = va_arg(arguments, void *);
	va_end(arguments);
	if (request == KVM_RUN && !atomic_exchange(&has_run, true))
		intrude();
	return real(fd, request, argument);
}
