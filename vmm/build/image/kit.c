#include "vmm/build/image/kit.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static bool find(char path[PATH_MAX], const char *folder, const char *place, const char *name)
{
	return folder && snprintf(path, PATH_MAX, "%s/%s/%s", folder, place, name) < PATH_MAX &&
	       !access(path, R_OK);
}

static bool find_kernel(struct kit *kit, const char *folder, const char *place)
{
	return find(kit->kernel, folder, place, "vmlinux") &&
	       find(kit->modules, folder, place, "modules");
}

/* A kernel that the user has fetched comes before the one that was installed with us. */
static bool find_installed_kernel(struct kit *kit, const char *own)
{
	const char *cache = variable("XDG_CACHE_HOME");

	return find_kernel(kit, cache ?: variable("HOME"),
			   cache ? "thaw/images" : ".cache/thaw/images") ||
	       find_kernel(kit, own, "../share/thaw");
}

int kit_find(struct kit *kit, struct error *err)
{
	/* As installed, in build/, and in a folder of that. */
	static const char *const places[][2] = { { "../libexec/thaw" },
						 { ".", "images" },
						 { "..", "../images" } };
	char own[PATH_MAX];

	if (!realpath("/proc/self/exe", own))
		return fail_errno(err, "cannot find this program in /proc");
	*strrchr(own, '/') = '\0';
	for (size_t i = 0; i < ARRAY_SIZE(places); i++) {
		const char *images = places[i][1];

		if (!find(kit->agent, own, *places[i], "thaw-agent") ||
		    !find(kit->runtimes, own, *places[i], "runtimes"))
			continue;
		if (find_kernel(kit, variable("THAW_IMAGES"), ".") ||
		    (images ? find_kernel(kit, own, images) : find_installed_kernel(kit, own)))
			return 0;
		break;
	}
	return fail(
		err, ENOENT,
		"the agent or the guests' kernel is not beside %s/thaw; install all of thaw, or in a checkout run 'make images'",
		own);
}
