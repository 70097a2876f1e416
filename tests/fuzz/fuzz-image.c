/*
 * The input is a tar file. It is taken for a source of any kind. It is then taken for a layer, on
 * top of itself, so that no digest is in the way. A tree that is accepted can be written.
 */
#include <fcntl.h>
#include <unistd.h>

#include "tests/fuzz/fuzz.h"
#include "vmm/build/image/additions.h"
#include "vmm/build/image/attributes.h"
#include "vmm/build/image/container.h"
#include "vmm/build/image/cpio.h"
#include "vmm/build/image/ext4.h"

#define BLOCK_BYTES    512
#define CHECKSUM_AT    148
#define CHECKSUM_BYTES 8
#define MAGIC_AT       257

struct stack {
	struct tar_contents contents;
	struct layer layers[2];
	struct tree tree;
};

static void mend_checksums(uint8_t *tar, size_t size_bytes)
{
	for (uint8_t *block = tar; block + BLOCK_BYTES <= tar + size_bytes; block += BLOCK_BYTES) {
		unsigned int sum = 0;

		if (memcmp(block + MAGIC_AT, "ustar", strlen("ustar")) != 0)
			continue;
		memset(block + CHECKSUM_AT, ' ', CHECKSUM_BYTES);
		for (size_t i = 0; i < BLOCK_BYTES; i++)
			sum += block[i];
		snprintf((char *)block + CHECKSUM_AT, CHECKSUM_BYTES, "%06o", sum & 0777777);
	}
}

static int copy_layers(struct tar_contents *contents, struct sink *sink, struct error *err)
{
	const struct stack *stack = container_of(contents, struct stack, contents);

	if (layer_copy(&stack->layers[0], NULL, sink, err))
		return -1;
	return layer_copy(&stack->layers[1], NULL, sink, err);
}

/* Returns the size of its largest file. */
static uint64_t check_tree(const struct tree *tree)
{
	uint64_t largest_bytes = 0;
	char path[PATH_MAX];

	for_each_node(node, tree->root)
	{
		largest_bytes = MAX(largest_bytes, node->inode->size_bytes);
		if (!node->parent)
			continue;
		require(node_is_folder(node->parent) &&
			tree_find(tree, node->parent, node->name) == node);
		require(*node->name && !strchr(node->name, '/') && strcmp(node->name, "..") != 0);
		require(strncmp(node->name, ".wh.", strlen(".wh.")) != 0 &&
			*node_path(node, path) != '/');
	}
	return largest_bytes;
}

static void write_both(struct stack *stack)
{
	struct tree *tree = &stack->tree;
	struct node *mark = additions_add_note(tree, "mark", NULL, &fuzz_err);
	struct ext4_spec spec = { scratch_file(false, &fuzz_err), "disk", 2 * MIB,
				  .inode_count = tree_number(tree) };
	struct output *output = output_from_fd(open("/dev/null", O_WRONLY), "initrd", &fuzz_err);
	struct buffer list = { 0 };

	require(mark && output && spec.fd >= 0 && !attributes_list(tree, &list, &fuzz_err));
	if (check_tree(tree) < MIB)
		refused(cpio_write(output, tree, mark, &stack->contents, &fuzz_err));
	refused(ext4_write(&spec, tree, &stack->contents, &fuzz_err));
	buffer_free(&list);
	output_close(output);
	close(spec.fd);
}

static void take_as_layers(const char *path, size_t size_bytes)
{
	struct tar tar = { { open(path, O_RDONLY), .size_bytes = size_bytes }, .name = "layer" };
	struct stack stack = { { copy_layers },
			       .layers = { { tar, .number = 1 }, { tar, .number = 2 } } };

	require(!tree_init(&stack.tree, "image", &fuzz_err));
	if (!refused(layer_apply(&stack.layers[0], &stack.tree, &fuzz_err) ||
		     layer_apply(&stack.layers[1], &stack.tree, &fuzz_err) ||
		     additions_make_room(&stack.tree, &fuzz_err)))
		write_both(&stack);
	buffer_free(&stack.layers[0].files);
	buffer_free(&stack.layers[1].files);
	tree_free(&stack.tree);
	close(tar.blob.fd);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size_bytes)
{
	uint8_t *tar = malloc(size_bytes + 1);
	struct container *image;
	const char *path;

	require(tar);
	mend_checksums(memcpy(tar, data, size_bytes), size_bytes);
	path = file_with(tar, size_bytes);
	free(tar);
	image = container_open(path, CPU_HOST, &fuzz_err);
	if (!refused(!image))
		refused(container_unpack(image, &fuzz_err));
	container_close(image);
	take_as_layers(path, size_bytes);
	return 0;
}
