/*
 * An image counts on its runtime for these. They follow the defaults of the OCI runtime
 * specification, and what Docker adds to those. Nothing is masked or dropped: the VM is the
 * boundary.
 */
#include <err.h>
#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "vmm/agent/agent.h"
#include "vmm/agent/process.h"

#define HOSTNAME	  "thaw"
#define USER_NET_RESOLVER "10.0.2.3"
#define NO_HOSTNAME	  "(none)"
#define MODPROBE	  HOME_FOLDER "/modprobe"
#define TUN_DEVICE	  makedev(10, 200)

static void mount_all(void)
{
	mount_at("proc", "/proc", MS_NODEV | MS_NOEXEC, NULL);
	mount_at("devpts", "/dev/pts", MS_NOEXEC, "ptmxmode=0666,mode=0620,gid=5");
	mount_at("tmpfs", "/dev/shm", MS_NODEV, NULL);
	if (!access("/proc/sys/fs/mqueue", F_OK))
		mount_at("mqueue", "/dev/mqueue", MS_NODEV | MS_NOEXEC, NULL);
	if (!access("/sys/fs/cgroup", F_OK))
		mount_at("cgroup2", "/sys/fs/cgroup", MS_NODEV | MS_NOEXEC, NULL);
}

static void fill_dev(void)
{
	static const char *const links[][2] = {
		{ "/proc/self/fd", "/dev/fd" }, { "fd/0", "/dev/stdin" },
		{ "fd/1", "/dev/stdout" },	{ "fd/2", "/dev/stderr" },
		{ "/proc/kcore", "/dev/core" },
	};

	for (size_t i = 0; i < COUNT(links); i++) {
		if (symlink(links[i][0], links[i][1]))
			warn("cannot make %s", links[i][1]);
	}
	/* Sandboxes with no privilege need these. To open the first loads its driver. */
	mkdir("/dev/net", 0755);
	mknod("/dev/net/tun", S_IFCHR, TUN_DEVICE);
	chmod("/dev/net/tun", 0666);
	chmod("/dev/fuse", 0666);
}

/* Starts our own version of a file in /etc, with what the image has there. */
static FILE *begin_etc_file(const char *name, bool keep)
{
	char path[64];
	FILE *old, *own;

	snprintf(path, sizeof(path), "/etc/%s", name);
	old = keep ? fopen(path, "re") : NULL;
	snprintf(path, sizeof(path), HOME_FOLDER "/%s", name);
	own = fopen(path, "we");
	if (!own)
		err(EXIT_FAILURE, "cannot write %s", path);
	for (int c, last = '\n'; old && last != EOF; last = c) {
		c = getc(old);
		if (c != EOF || last != '\n')
			putc(c == EOF ? '\n' : c, own);
	}
	if (old)
		fclose(old);
	return own;
}

/* It is mounted over the image's, so that a root disk is not changed, and may be read-only. */
static void end_etc_file(FILE *own, const char *name)
{
	char path[64], target[64];

	fclose(own);
	snprintf(path, sizeof(path), HOME_FOLDER "/%s", name);
	snprintf(target, sizeof(target), "/etc/%s", name);
	if (access(target, F_OK)) {
		unlink(target); /* a link that leads nowhere */
		mknod(target, S_IFREG | 0644, 0);
	}
	if (mount(path, target, NULL, MS_BIND, NULL))
		warn("cannot provide %s", target);
}

static void name_host(void)
{
	const char *wanted = getenv("THAW_HOSTNAME");
	char name[HOST_NAME_MAX + 1] = "";
	FILE *file;

	gethostname(name, sizeof(name));
	if (!wanted && (!*name || !strcmp(name, NO_HOSTNAME)))
		wanted = HOSTNAME;
	if (wanted && sethostname(wanted, strlen(wanted)))
		warn("cannot use '%s' as the host name", wanted);
	gethostname(name, sizeof(name));
	setenv("HOSTNAME", name, false);

	file = begin_etc_file("hostname", false);
	fprintf(file, "%s\n", name);
	end_etc_file(file, "hostname");
	file = begin_etc_file("hosts", true);
	fprintf(file,
		"127.0.0.1\tlocalhost\n"
		"::1\tlocalhost ip6-localhost ip6-loopback\n"
		"ff02::1\tip6-allnodes\n"
		"ff02::2\tip6-allrouters\n"
		"%.*s\t%s\n",
		(int)strcspn(getenv("THAW_ADDRESS") ?: "127.0.1.1", "/"),
		getenv("THAW_ADDRESS") ?: "127.0.1.1", name);
	end_etc_file(file, "hosts");
}

static void name_resolvers(const char *list)
{
	FILE *file = begin_etc_file("resolv.conf", false);

	/* It answers only when the host has given up on its own servers that are down. */
	if (!strcmp(list, USER_NET_RESOLVER))
		fputs("options timeout:20\n", file);
	while (*(list += strspn(list, ", "))) {
		fprintf(file, "nameserver %.*s\n", (int)strcspn(list, ", "), list);
		list += strcspn(list, ", ");
	}
	end_etc_file(file, "resolv.conf");
}

void container_set_up(void)
{
	const struct rlimit files = { 65536, 1048576 };
	const char *resolvers = getenv("THAW_DNS");

	mount_all();
	fill_dev();
	mkdir("/etc", 0755);
	if (symlink("/proc/mounts", "/etc/mtab") && errno != EEXIST && errno != EROFS)
		warn("cannot make /etc/mtab");
	process_load_defaults();
	runtimes_set_up();
	name_host();
	if (resolvers)
		name_resolvers(resolvers);
	setrlimit(RLIMIT_NOFILE, &files);
	write_setting("/proc/sys/net/ipv4/ip_unprivileged_port_start", "0");
	write_setting("/proc/sys/net/ipv4/ping_group_range", "0 2147483647");
	if (!access(MODPROBE, X_OK))
		write_setting("/proc/sys/kernel/modprobe", MODPROBE);
}
