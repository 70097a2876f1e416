/* Documentation/userspace-api/landlock.rst has the interface. Debian 12's headers end at version 2.
 */
#include "vmm/host/sandbox/landlock.h"

#include <fcntl.h>
#include <linux/landlock.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#define ACCESS_IOCTL_DEV (UINT64_C(1) << 15)

/* Abstract sockets, and signals. */
#define SCOPES		     3
#define FIRST_VERSION_SCOPED 6

struct ruleset {
	uint64_t handled_access_fs, handled_access_net, scoped;
};

int landlock_version(void)
{
	return (int)MAX(
		syscall(SYS_landlock_create_ruleset, NULL, 0, LANDLOCK_CREATE_RULESET_VERSION), 0);
}

int landlock_begin(struct landlock *landlock, struct error *err)
{
	/* How many rights to files each version knows. */
	static const unsigned int rights[] = { 0, 13, 14, 15, 15, 16 };
	int version = landlock_version();
	struct ruleset ruleset = {
		.handled_access_fs =
			(UINT64_C(1) << rights[MIN((size_t)version, ARRAY_SIZE(rights) - 1)]) - 1,
		.scoped = version >= FIRST_VERSION_SCOPED ? SCOPES : 0,
	};

	*landlock = (struct landlock){ -1, ruleset.handled_access_fs };
	if (!version)
		return 0;
	landlock->fd = (int)syscall(SYS_landlock_create_ruleset, &ruleset, sizeof(ruleset), 0);
	return landlock->fd < 0 ? fail_errno(err, "cannot make a Landlock ruleset") : 0;
}

/* A rule that fails only leaves less allowed. */
void landlock_allow(struct landlock *landlock, const char *path, enum landlock_right right)
{
	int fd = landlock->fd < 0 || !path ? -1 : open(path, O_PATH | O_CLOEXEC);
	struct landlock_path_beneath_attr rule = { LANDLOCK_ACCESS_FS_READ_FILE, fd };
	struct stat status;

	if (fd < 0)
		return;
	if (right == LANDLOCK_USE_DEVICE)
		rule.allowed_access |=
			LANDLOCK_ACCESS_FS_WRITE_FILE | (ACCESS_IOCTL_DEV & landlock->handled);
	if (!fstat(fd, &status) && (!S_ISDIR(status.st_mode) || right == LANDLOCK_READ_ALL)) {
		rule.allowed_access |= S_ISDIR(status.st_mode) ? LANDLOCK_ACCESS_FS_READ_DIR : 0;
		syscall(SYS_landlock_add_rule, landlock->fd, LANDLOCK_RULE_PATH_BENEATH, &rule, 0);
	}
	close(fd);
}

int landlock_enter(struct landlock *landlock, struct error *err)
{
	int result = 0;

	if (landlock->fd < 0)
		return 0;
	if (prctl(PR_SET_NO_NEW_PRIVS, 1L, 0L, 0L, 0L) ||
	    syscall(SYS_landlock_restrict_self, landlock->fd, 0))
		result = fail(err, errno,
			      "cannot enter Landlock (%m); pass --no-seccomp to do without it");
	close(landlock->fd);
	return result;
}
