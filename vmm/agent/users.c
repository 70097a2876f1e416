/* Looks users up in the guest's own files, as Docker does. A static program has no name service. */
#include <grp.h>
#include <pwd.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "vmm/agent/process.h"

#define LINE_BYTES 65536
#define NAME_BYTES 256

static bool parse_id(const char *text, uint32_t *id)
{
	unsigned long long value = strtoull(text, NULL, 10);

	*id = value;
	return *text && !text[strspn(text, "0123456789")] && value < UINT32_MAX;
}

/* A number need not be listed. `name` becomes the user's, or empty. */
static bool find_account(struct user *user, char name[NAME_BYTES], char *line)
{
	bool is_number = parse_id(name, &user->uid);
	FILE *file = fopen("/etc/passwd", "re");
	struct passwd entry, *found = NULL;

	while (file && !fgetpwent_r(file, &entry, line, LINE_BYTES, &found) &&
	       (is_number ? entry.pw_uid != user->uid : strcmp(entry.pw_name, name) != 0))
		continue;
	if (file)
		fclose(file);
	is_number |= !strcmp(name, "root"); /* which has parsed as 0 */
	user->uid = found ? entry.pw_uid : user->uid;
	user->gid = found ? entry.pw_gid : 0;
	snprintf(user->home, sizeof(user->home), "HOME=%s",
		 found && *entry.pw_dir ? entry.pw_dir : "/");
	snprintf(name, NAME_BYTES, "%s", found ? entry.pw_name : "");
	return found || is_number;
}

/* A group that is asked for is the only one. Otherwise the user has all those that list it. */
static bool find_groups(struct user *user, const char *name, const char *wanted, char *line)
{
	bool known = !*wanted || parse_id(wanted, &user->gid);
	FILE *file = fopen("/etc/group", "re");
	struct group entry, *found;

	user->group_count = 1;
	while (file && !fgetgrent_r(file, &entry, line, LINE_BYTES, &found)) {
		if (!known && !strcmp(entry.gr_name, wanted)) {
			user->gid = entry.gr_gid;
			known = true;
		}
		for (char **member = entry.gr_mem; !*wanted && *member; member++) {
			if (!strcmp(*member, name) && entry.gr_gid != user->gid &&
			    user->group_count < MAX_GROUPS)
				user->groups[user->group_count++] = entry.gr_gid;
		}
	}
	if (file)
		fclose(file);
	*user->groups = user->gid;
	return known;
}

const char *user_find(struct user *user, const char *text)
{
	const char *colon = strchrnul(text, ':');
	char name[NAME_BYTES] = "0", line[LINE_BYTES];

	if (colon > text)
		snprintf(name, sizeof(name), "%.*s", (int)(colon - text), text);
	if (!find_account(user, name, line))
		return "/etc/passwd has no such user";
	if (!find_groups(user, name, colon + !!*colon, line))
		return "/etc/group has no such group";
	return NULL;
}
