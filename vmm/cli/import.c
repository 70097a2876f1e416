#include <inttypes.h>
#include <stdlib.h>

#include "snapshot-format/pages/raw.h"
#include "vmm/cli/cli.h"

static const char help[] =
	"Usage: thaw import RAW -o OUT [--parent SNAPSHOT] [--compress CODEC]\n"
	"\n"
	"Makes a snapshot of a raw RAM image, such as Firecracker's memory file. It holds RAM and no\n"
	"machine, so 'thaw restore' cannot resume it; 'thaw serve' can serve it.\n"
	"\n"
	"  -o, --output OUT   the snapshot\n"
	"  --parent SNAPSHOT  RAW is a sparse diff, whose holes are the pages of SNAPSHOT\n" HELP_COMPRESS
	"\n"
	"Example:\n"
	"  thaw import memory.raw -o memory.thaw\n";

/* In a diff, a hole means unchanged and written zeros mean zero, so its holes must be exact. */
static int check_diff(struct byte_source *diff, const struct snapshot *parent, struct error *err)
{
	uint64_t ram_bytes = parent->pages.page_count * PAGE_BYTES, end;

	if (diff->size_bytes != ram_bytes)
		return fail(err, EINVAL,
			    "%s has %" PRIu64 " bytes, and %s has %" PRIu64
			    " of RAM; give the parent that the diff was taken from",
			    diff->name, diff->size_bytes, parent->pages.name, ram_bytes);
	if (diff->hole_unit_bytes > PAGE_BYTES)
		return fail(
			err, ENOTSUP,
			"%s is on a file system whose holes are larger than a page, so unchanged pages would pass for zeros; have the diff written to ext4, XFS or tmpfs",
			diff->name);
	if (!bytes_in_hole(diff, 0, &end) && end == diff->size_bytes)
		report("%s has no holes, so every page of it counts as changed; if it was copied, its holes may have been filled with zeros",
		       diff->name);
	return 0;
}

static int link_parent(struct snapshot_spec *spec, struct byte_source *diff, const char *path,
		       const char *output, struct error *err)
{
	struct snapshot *parent = snapshot_open(path, err);
	int result = 0;

	if (!parent || snapshot_check_output(parent, output, err) ||
	    check_diff(diff, parent, err) ||
	    snapshot_make_link(snapshot_as_parent(parent), output, &spec->parent_link, err) ||
	    snapshot_find_digest(parent, &spec->parent_digest, err) ||
	    snapshot_read_hot_set(parent, &spec->hot, err))
		result = -1;
	snapshot_close(parent);
	return result;
}

static int import(const char *path, const char *parent, const char *output,
		  struct snapshot_spec spec, struct error *err)
{
	struct byte_source *bytes =
		output_check_distinct(output, path, "the image that is being imported", err) ?
			NULL :
			bytes_open(path, err);
	int result = 0;

	spec.pages = bytes ? raw_open_bytes(bytes, err) : NULL;
	if (!spec.pages || (parent && link_parent(&spec, bytes, parent, output, err)) ||
	    write_snapshot_aloud(output, &spec, err))
		result = -1;
	page_source_put(spec.pages);
	hot_set_free(&spec.hot);
	buffer_free(&spec.parent_link);
	return result;
}

static int run(const struct command *command, int argc, char **argv)
{
	const char *path = NULL, *output = NULL, *parent = NULL, *compress = NULL;
	const struct argument table[] = {
		{ "RAW", .text = &path },
		{ "output", .letter = 'o', .text = &output, .required = true },
		{ "parent", .text = &parent },
		{ "compress", .text = &compress },
		{ 0 },
	};
	int status = cli_parse(command, argc, argv, table);
	struct snapshot_spec spec = { 0 };
	struct error err;

	if (status == CLI_GO_ON)
		status = cli_parse_compression(command, compress, &spec.compression);
	if (status != CLI_GO_ON)
		return status;
	return import(path, parent, output, spec, &err) ? report_error(&err) : EXIT_SUCCESS;
}

const struct command import_command = { "import", "make a snapshot of a raw RAM image", help, run };
