#include <grp.h>
#include <inttypes.h>
#include <pwd.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "restore/share/fill.h"
#include "restore/share/folder.h"
#include "snapshot-format/storage/store.h"
#include "vmm/cli/cli.h"

static const char help[] =
	"Usage: thaw cache [--fill SNAPSHOT] [--clear] [--user NAME]\n"
	"       thaw cache --fetched [--clear]\n"
	"\n"
	"Says how much memory the pages that clones share take. They are in THAW_SHARE_DIR (default\n"
	"/dev/shm/thaw-UID), and take at most THAW_SHARE_LIMIT (default: half of that file system).\n"
	"\n"
	"  --fill SNAPSHOT  first check and unpack all of SNAPSHOT into the cache. From then on\n"
	"                   'thaw restore', 'thaw serve' and libvirt use those pages\n"
	"  --parent FILE    where a parent of that snapshot is now, if it has moved; may be repeated\n"
	"  --digest sha256:HEX\n"
	"                   pin that snapshot; only restores with the same pin use those pages\n"
	"  --clear          first remove the pages of every snapshot that no guest is using; with\n"
	"                   --fetched, everything\n"
	"  --user NAME      for root: use the cache of another user, such as libvirt-qemu\n"
	"  --fetched        use the cache on disk of what was read from URLs instead\n"
	"\n"
	"Example:\n"
	"  thaw cache --fill app.thaw\n";

static int show_fetched(bool clear)
{
	struct stat status;
	struct store store;
	struct error err;
	int result = store_open(&store, &err);

	if (!result && ((clear && ftruncate(store.fd, 0)) || fstat(store.fd, &status)))
		result = fail_errno(&err, "cannot use %s", store.path);
	else if (!result && !*store.path)
		puts("there is no cache on disk; see THAW_CACHE_DIR and THAW_CACHE_LIMIT");
	else if (!result)
		printf("%s: %s of %s\n", store.path, format_size(status.st_blocks * S_BLKSIZE).text,
		       format_size(store_capacity_bytes(&store)).text);
	store_close(&store);
	return result ? report_error(&err) : EXIT_SUCCESS;
}

static int become(const char *name, struct error *err)
{
	const struct passwd *user = getpwnam(name);

	if (!user)
		return fail(err, ENOENT, "there is no user '%s'; give a name from /etc/passwd",
			    name);
	if (user->pw_uid == geteuid())
		return 0;
	if (initgroups(name, user->pw_gid) || setgid(user->pw_gid) || setuid(user->pw_uid))
		return fail(err, EPERM, "cannot act as %s; run this as root", name);
	return 0;
}

static int fill(struct snapshot *snapshot, struct error *err)
{
	const char *name = snapshot->bytes->name;
	struct fill_totals totals;
	struct meter meter;
	struct progress progress = meter_start(&meter, "filling");
	int result;

	for (const struct snapshot *layer = snapshot; layer; layer = layer->parent) {
		if (layer->bytes->unpacked)
			return fail(
				err, ENOTSUP,
				"%s is compressed as a whole, so no restore would find its cache; write it again with 'thaw pack'",
				layer->bytes->name);
	}
	result = share_fill(&snapshot->pages, &progress, &totals, err);
	meter_stop(&meter);
	if (result)
		return -1;
	report("filled the cache of %s: %s, of which %s in huge pages", name,
	       format_size(totals.size_bytes).text, format_size(totals.huge_bytes).text);
	if (totals.damaged_pages)
		return fail(
			err, EBADMSG,
			"%s has %" PRIu64
			" damaged pages, which its guests will find poisoned; 'thaw verify' lists them",
			name, totals.damaged_pages);
	return 0;
}

/* The snapshot is opened first, since the other user may not be allowed to. */
static int show_shared(const char *path, const struct chain_arguments *chain, const char *user,
		       bool clear)
{
	struct share_usage usage;
	struct error err;
	struct snapshot *snapshot = path ? cli_open_snapshot(path, chain, &err) : NULL;
	bool failed = (path && !snapshot) || (user && become(user, &err)) ||
		      (clear && share_survey(true, &usage, &err)) ||
		      (path && fill(snapshot, &err)) || share_survey(false, &usage, &err);

	snapshot_close(snapshot);
	if (failed)
		return report_error(&err);
	printf("%s: %s of %s; snapshots: %u, in use: %u, filled: %u\n", usage.folder,
	       format_size(usage.used_bytes).text, format_size(usage.limit_bytes).text,
	       usage.snapshots, usage.in_use, usage.filled);
	return EXIT_SUCCESS;
}

static int run(const struct command *command, int argc, char **argv)
{
	const char *path = NULL, *user = NULL;
	struct chain_arguments chain = { 0 };
	bool clear = false, fetched = false;
	const struct argument table[] = {
		{ "fill", .text = &path },	 CHAIN_ARGUMENTS(chain),
		{ "clear", .flag = &clear },	 { "user", .text = &user },
		{ "fetched", .flag = &fetched }, { 0 },
	};
	int status = cli_parse(command, argc, argv, table);

	if (status != CLI_GO_ON)
		return status;
	if (fetched && (path || user))
		return cli_usage_error(
			command, "--fill and --user are for shared pages, so leave out --fetched");
	return fetched ? show_fetched(clear) : show_shared(path, &chain, user, clear);
}

const struct command cache_command = { "cache", "fill, show or clear the pages that clones share",
				       help, run };
