#include "vmm/build/image/convert.h"

#include <inttypes.h>

#include "vmm/build/image/additions.h"
#include "vmm/build/image/attributes.h"
#include "vmm/build/image/cpio.h"
#include "vmm/build/image/ext4.h"
#include "vmm/host/report.h"

#define SPARE_BYTES	     (64 * MIB)
#define SNAPSHOT_SPARE_BYTES GIB /* free space takes no room there */
#define INODE_COST_BYTES     512 /* on a disk; twice that in RAM */
#define KERNEL_RAM_MIB	     192

struct conversion {
	struct container *image;
	const struct kit *kit;
	const struct guest_recipe *recipe;
	struct output *initrd, *disk;
	const char *initrd_path, *disk_path;
};

static int add_options(const struct conversion *conversion, struct tree *tree, struct error *err)
{
	const struct buffer *own = &conversion->recipe->options,
			    *images = &conversion->image->settings.options;
	struct buffer both = { 0 };
	int result = buffer_append(&both, own->data, own->size_bytes, err);

	if (!result)
		result = buffer_append(&both, images->data, images->size_bytes, err);
	if (!result && !additions_add_note(tree, "options", &both, err))
		result = -1;
	buffer_free(&both);
	return result;
}

static int add_command(const struct conversion *conversion, struct tree *tree, struct error *err)
{
	char *const *words = conversion->recipe->words;
	struct buffer own = { 0 };
	const struct buffer *command = words ? &own : &conversion->image->settings.command;
	int result = 0;

	for (; !result && words && *words; words++)
		result = settings_put(&own, 0, *words, err);
	if (!result && command->size_bytes && !additions_add_note(tree, "command", command, err))
		result = -1;
	buffer_free(&own);
	return result;
}

/* The agent, with what it is to run and how. */
static int equip(const struct conversion *conversion, struct tree *tree, struct error *err)
{
	if (additions_add_agent(tree, conversion->kit, err))
		return -1;
	if (!conversion->recipe->no_reseed &&
	    additions_add_runtimes(tree, &conversion->image->tree, conversion->kit, err))
		return -1;
	if (add_options(conversion, tree, err))
		return -1;
	return add_command(conversion, tree, err);
}

/* The agent comes first, so that it can say if its mark, which is last, did not fit in RAM. */
static int write_initrd(const struct conversion *conversion, struct tree *tree,
			struct tar_contents *contents, struct error *err)
{
	struct node *mark = additions_add_note(tree, "mark", NULL, err);

	if (!mark || !additions_add_note(tree, "ends-with-a-mark", NULL, err))
		return -1;
	tree_number(tree);
	return cpio_write(conversion->initrd, tree, mark, contents, err);
}

static int write_disk(const struct conversion *conversion, struct error *err)
{
	const struct guest_recipe *recipe = conversion->recipe;
	struct tree *tree = &conversion->image->tree;
	struct ext4_spec spec = { output_fd(conversion->disk), conversion->disk_path,
				  recipe->disk_bytes, tree_number(tree), !recipe->is_for_snapshot };
	uint64_t files_bytes = ext4_count_blocks(tree, false) * EXT4_BLOCK_BYTES +
			       spec.inode_count * (uint64_t)INODE_COST_BYTES;

	if (!spec.size_bytes)
		spec.size_bytes = 2 * align_up(files_bytes, MIB) +
				  (recipe->is_for_snapshot ? SNAPSHOT_SPARE_BYTES : SPARE_BYTES);
	spec.size_bytes = align_down(spec.size_bytes, EXT4_BLOCK_BYTES);
	if (ext4_write(&spec, tree, &conversion->image->contents, err))
		return -1;
	return output_skip(conversion->disk, spec.size_bytes, err);
}

static int make_with_disk(const struct conversion *conversion, struct tree *boot, struct error *err)
{
	if (tree_init(boot, "thaw's own files", err) ||
	    !tree_make_folder(boot, boot->root, OUR_FOLDER, err))
		return -1;
	if (equip(conversion, boot, err) || !additions_add_note(boot, "root-is-on-disk", NULL, err))
		return -1;
	if (write_initrd(conversion, boot, NULL, err))
		return -1;
	if (additions_for_disk(&conversion->image->tree, err) || write_disk(conversion, err))
		return -1;
	return output_commit(conversion->disk, err);
}

static int make_in_ram(const struct conversion *conversion, struct error *err)
{
	struct tree *tree = &conversion->image->tree;
	struct buffer attributes = { 0 };
	int result = equip(conversion, tree, err);

	if (!result)
		result = attributes_list(tree, &attributes, err);
	if (!result && !additions_add_note(tree, "attributes", &attributes, err))
		result = -1;
	buffer_free(&attributes);
	return result ? -1 : write_initrd(conversion, tree, &conversion->image->contents, err);
}

/* The files may take half of what is free while the archive itself is in memory. */
static void advise(const struct conversion *conversion)
{
	const struct tree *tree = &conversion->image->tree;
	uint64_t files_bytes = ext4_count_blocks(tree, true) * EXT4_BLOCK_BYTES +
			       tree->name_count * 2 * INODE_COST_BYTES;

	report("wrote %s; boot it with --memory %" PRIu64 "M or more", conversion->initrd_path,
	       howmany(2 * files_bytes + output_size(conversion->initrd), MIB) + KERNEL_RAM_MIB);
}

static int convert(const struct conversion *conversion, struct error *err)
{
	struct tree boot = { 0 };
	int result;

	if (container_unpack(conversion->image, err) ||
	    additions_make_room(&conversion->image->tree, err))
		return -1;
	result = conversion->disk ? make_with_disk(conversion, &boot, err) :
				    make_in_ram(conversion, err);
	tree_free(&boot);
	if (result || output_commit(conversion->initrd, err))
		return -1;
	if (!conversion->disk)
		advise(conversion);
	return 0;
}

int container_convert(struct container *image, const struct kit *kit,
		      const struct guest_recipe *recipe, const char *initrd, const char *disk,
		      struct error *err)
{
	struct conversion conversion = { image,
					 kit,
					 recipe,
					 output_create(initrd, err),
					 .initrd_path = initrd,
					 .disk_path = disk };
	int result = -1;

	if (conversion.initrd && (!disk || (conversion.disk = output_create(disk, err))))
		result = convert(&conversion, err);
	output_close(conversion.initrd);
	output_close(conversion.disk);
	return result;
}
