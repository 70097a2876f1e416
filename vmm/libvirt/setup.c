#include "vmm/libvirt/setup.h"

#include <grp.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <pwd.h>
#include <regex.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

#define CONFIGURATION "/etc/libvirt/qemu.conf"
#define ABSTRACTION   "/etc/apparmor.d/abstractions/libvirt-qemu"
#define LOCAL_RULES   "/etc/apparmor.d/local/abstractions/libvirt-qemu"
#define DEVICE	      "/dev/userfaultfd"
#define UNPRIVILEGED  "/proc/sys/vm/unprivileged_userfaultfd"

#define MAX_GROUPS 256

struct check {
	setup_verdict *verdict;
	bool all_good;
	char emulator[PATH_MAX];
	char *configuration; /* NULL if it cannot be read */
	const char *user;
	uid_t uid;
	gid_t groups[MAX_GROUPS];
	int group_count;
};

/* Returns a file without its comments, or NULL. */
static char *read_settings(const char *path)
{
	FILE *file = fopen(path, "re");
	size_t room_bytes = 0;
	char *text = NULL;

	if (!file)
		return NULL;
	if (getdelim(&text, &room_bytes, '\0', file) < 0) {
		free(text);
		text = strdup("");
	}
	fclose(file);
	for (char *comment = text; comment && (comment = strchr(comment, '#'));)
		memset(comment, ' ', strcspn(comment, "\n"));
	return text;
}

static bool matches(const char *text, const char *pattern, regmatch_t *group)
{
	regmatch_t found[3];
	regex_t expression;
	bool result;

	if (!text || regcomp(&expression, pattern, REG_EXTENDED))
		return false;
	result = !regexec(&expression, text, ARRAY_SIZE(found), found, 0);
	regfree(&expression);
	if (result && group)
		*group = found[2];
	return result;
}

static bool file_matches(const char *path, const char *pattern)
{
	char *text = read_settings(path);
	bool result = matches(text, pattern, NULL);

	free(text);
	return result;
}

static void say(struct check *check, const char *subject, bool good, const char *if_so,
		const char *if_not)
{
	check->all_good &= check->verdict(subject, good, if_so, if_not);
}

static bool in_group(const struct check *check, gid_t gid)
{
	for (int i = 0; i < check->group_count; i++) {
		if (check->groups[i] == gid)
			return true;
	}
	return false;
}

/* `wanted` is R_OK and the like, which are also the bits of a mode and of an ACL's entry. */
static bool may(const struct check *check, const char *path, unsigned int wanted)
{
	struct {
		struct posix_acl_xattr_header header;
		struct posix_acl_xattr_entry entries[64];
	} acl;
	ssize_t size_bytes = getxattr(path, "system.posix_acl_access", &acl, sizeof(acl));
	struct stat status;
	unsigned int rights;

	if (stat(path, &status))
		return false;
	rights = status.st_mode >> (status.st_uid == check->uid			     ? 6 :
				    size_bytes < 0 && in_group(check, status.st_gid) ? 3 :
										       0);
	for (ssize_t i = 0; i < size_bytes / (ssize_t)sizeof(*acl.entries); i++) {
		const struct posix_acl_xattr_entry *entry = &acl.entries[i];

		if ((entry->e_tag == ACL_USER && entry->e_id == check->uid) ||
		    (entry->e_tag == ACL_GROUP && in_group(check, entry->e_id)) ||
		    (entry->e_tag == ACL_GROUP_OBJ && in_group(check, status.st_gid)))
			rights |= entry->e_perm & status.st_mode >> 3;
	}
	return !check->uid || (rights & wanted) == wanted;
}

static bool may_run(const struct check *check)
{
	char path[PATH_MAX];
	bool allowed = true;

	memcpy(path, check->emulator, sizeof(path));
	for (char *slash; allowed && (slash = strrchr(path, '/')); *slash = '\0')
		allowed = may(check, path, X_OK);
	return allowed;
}

static bool find_user(struct check *check)
{
	const struct passwd *entry = NULL;
	regmatch_t name;
	char given[64];

	if (matches(check->configuration, "(^|\n)[ \t]*user[ \t]*=[ \t]*[\"']([^\"']*)", &name)) {
		snprintf(given, sizeof(given), "%.*s", name.rm_eo - name.rm_so,
			 check->configuration + name.rm_so);
		entry = *given == '+' ? getpwuid(strtoul(given + 1, NULL, 10)) : getpwnam(given);
	} else {
		entry = getpwnam("libvirt-qemu") ?: getpwnam("qemu");
	}
	if (!entry)
		return false;
	check->user = entry->pw_name;
	check->uid = entry->pw_uid;
	check->group_count = MAX_GROUPS;
	getgrouplist(entry->pw_name, entry->pw_gid, check->groups, &check->group_count);
	check->group_count = MIN(check->group_count, MAX_GROUPS);
	return true;
}

static void check_userfaultfd(struct check *check)
{
	char remedy[256];

	if (file_matches(UNPRIVILEGED, "^1")) {
		say(check, "its uffd", true, "vm.unprivileged_userfaultfd lets domains restore",
		    NULL);
		return;
	}
	snprintf(remedy, sizeof(remedy),
		 "its domains cannot restore; run 'sudo setfacl -m u:%s:rw " DEVICE "'",
		 check->user);
	say(check, "its uffd", may(check, DEVICE, R_OK | W_OK), "its user may open " DEVICE,
	    remedy);
	say(check, "its devices",
	    matches(check->configuration, "cgroup_device_acl[ \t]*=[^]]*[\"']" DEVICE "[\"']",
		    NULL),
	    "cgroup_device_acl has " DEVICE,
	    check->configuration ? "add \"" DEVICE "\" to cgroup_device_acl in " CONFIGURATION
				   ", and restart libvirtd" :
				   "cannot read " CONFIGURATION "; run this as root");
}

static void check_apparmor(struct check *check)
{
	char *rules;

	if (!file_matches("/sys/module/apparmor/parameters/enabled", "^Y") ||
	    access(ABSTRACTION, F_OK) ||
	    matches(check->configuration, "security_driver[ \t]*=[ \t]*[\"']none", NULL)) {
		say(check, "its AppArmor", true, "does not confine domains", NULL);
		return;
	}
	rules = read_settings(LOCAL_RULES);
	say(check, "its AppArmor",
	    rules && strstr(rules, check->emulator) && strstr(rules, DEVICE) &&
		    strstr(rules, "pagemap"),
	    "has rules for this thaw",
	    "add the rules of docs/libvirt.md for this thaw to " LOCAL_RULES);
	free(rules);
}

bool setup_check(setup_verdict *verdict)
{
	struct check check = { verdict, .all_good = true,
			       .configuration = read_settings(CONFIGURATION) };

	say(&check, "libvirt", !access("/etc/libvirt", F_OK) && find_user(&check),
	    "qemu:///system is installed",
	    "there is no qemu:///system; install libvirt-daemon-system, or use qemu:///session");
	if (check.all_good) {
		say(&check, "its emulator",
		    realpath("/proc/self/exe", check.emulator) && may_run(&check),
		    "its user may run this thaw",
		    "its user cannot run this thaw; use one from 'sudo make install'");
		check_userfaultfd(&check);
		check_apparmor(&check);
	}
	free(check.configuration);
	return check.all_good;
}
