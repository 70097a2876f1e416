/*
 * libext2fs lays the file system out, and keeps its bitmaps, extent trees and attributes. Its calls
 * for adding a file would search the folder each time, and write a block at a time. But the whole
 * tree is known here, so inodes are simply numbered in order, and blocks are handed out in order.
 */
#include "vmm/build/image/ext4.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "vmm/build/image/libraries.h"
#include "vmm/host/report.h"

#define INODE_BYTES	  256
#define BYTES_PER_INODE	  (16 * KIB) /* for the files that the guest will make */
#define PIECE_BYTES	  MIB
#define SECTORS_PER_BLOCK (EXT4_BLOCK_BYTES / 512)
#define RESERVED_PERCENT  5

struct ext4 {
	struct sink sink;
	const struct ext4_spec *spec;
	ext2_filsys fs;
	blk64_t next_block;

	/* Of the file that is open. */
	ext2_ino_t number;
	struct ext2_inode inode;
	ext2_extent_handle_t extents;
	struct ext2fs_extent extent; /* the last, which is not among those yet */
	bool has_extents;
	uint64_t piece_offset;
	size_t piece_bytes;
	uint8_t piece[PIECE_BYTES];
};

static struct ext4 *to_ext4(struct sink *sink)
{
	return container_of(sink, struct ext4, sink);
}

static int check(const struct ext4 *ext4, errcode_t code, struct error *err)
{
	if (!code)
		return 0;
	if (code == EXT2_ET_BLOCK_ALLOC_FAIL || code == EXT2_ET_TOOSMALL ||
	    code == EXT2_ET_TOO_MANY_INODES || code == EXT2_ET_JOURNAL_TOO_SMALL)
		return fail(err, ENOSPC, "the files do not fit in a disk of %s; raise its size",
			    format_size(ext4->spec->size_bytes).text);
	if (code >= EXT2_ET_BASE)
		return fail(err, EIO, "cannot make %s: %s; check that there is room for it",
			    ext4->spec->name, lib.error_message(code));
	errno = (int)code;
	return fail_errno(err, "cannot write %s", ext4->spec->name);
}

static ext2_ino_t number_of(const struct inode *inode)
{
	return inode->number ? EXT2_GOOD_OLD_FIRST_INO - 1 + inode->number : EXT2_ROOT_INO;
}

static int store_extent(struct ext4 *ext4, struct error *err)
{
	int place = ext4->has_extents ? EXT2_EXTENT_INSERT_AFTER : 0;

	if (!ext4->extent.e_len)
		return 0;
	ext4->has_extents = true;
	if (check(ext4, lib.ext2fs_extent_insert(ext4->extents, place, &ext4->extent), err))
		return -1;
	ext4->extent.e_len = 0;
	return check(ext4, lib.ext2fs_extent_fix_parents(ext4->extents), err);
}

static int write_blocks(struct ext4 *ext4, blk64_t logical, const uint8_t *data, blk64_t count,
			struct error *err)
{
	struct ext2fs_extent *extent = &ext4->extent;

	for (blk64_t block, got; count;
	     count -= got, logical += got, data += got * EXT4_BLOCK_BYTES) {
		if (check(ext4,
			  lib.ext2fs_new_range(ext4->fs, 0, ext4->next_block, count, NULL, &block,
					       &got),
			  err))
			return -1;
		lib.ext2fs_block_alloc_stats_range(ext4->fs, block, got, 1);
		ext4->next_block = block + got;
		ext4->inode.i_blocks += got * SECTORS_PER_BLOCK;
		if (!write_all_at(ext4->spec->fd, data, got * EXT4_BLOCK_BYTES,
				  block * EXT4_BLOCK_BYTES))
			return check(ext4, errno, err);
		if (!extent->e_len || extent->e_lblk + extent->e_len != logical ||
		    extent->e_pblk + extent->e_len != block ||
		    extent->e_len + got > EXT_INIT_MAX_LEN) {
			if (store_extent(ext4, err))
				return -1;
			*extent = (struct ext2fs_extent){ .e_pblk = block, .e_lblk = logical };
		}
		extent->e_len += got;
	}
	return 0;
}

static bool is_zeros(const uint8_t *block)
{
	return !*block && !memcmp(block, block + 1, EXT4_BLOCK_BYTES - 1);
}

/* Blocks of zeros become holes. */
static int write_piece(struct ext4 *ext4, struct error *err)
{
	size_t count = howmany(ext4->piece_bytes, EXT4_BLOCK_BYTES);

	memset(ext4->piece + ext4->piece_bytes, 0, count * EXT4_BLOCK_BYTES - ext4->piece_bytes);
	ext4->piece_bytes = 0;
	for (size_t first = 0, end; first < count; first = end + 1) {
		for (end = first; end < count && !is_zeros(ext4->piece + end * EXT4_BLOCK_BYTES);)
			end++;
		if (write_blocks(ext4, ext4->piece_offset / EXT4_BLOCK_BYTES + first,
				 ext4->piece + first * EXT4_BLOCK_BYTES, end - first, err))
			return -1;
	}
	return 0;
}

static int begin(struct sink *sink, const struct inode *inode, struct error *err)
{
	struct ext4 *ext4 = to_ext4(sink);

	ext4->number = number_of(inode);
	ext4->has_extents = false;
	if (check(ext4, lib.ext2fs_read_inode(ext4->fs, ext4->number, &ext4->inode), err))
		return -1;
	return check(ext4,
		     lib.ext2fs_extent_open2(ext4->fs, ext4->number, &ext4->inode, &ext4->extents),
		     err);
}

static int write_data(struct sink *sink, uint64_t offset, const void *data, size_t size_bytes,
		      struct error *err)
{
	struct ext4 *ext4 = to_ext4(sink);

	for (size_t done = 0, part_bytes; done < size_bytes;
	     done += part_bytes, offset += part_bytes) {
		size_t at;

		if (ext4->piece_bytes && offset - ext4->piece_offset >= PIECE_BYTES &&
		    write_piece(ext4, err))
			return -1;
		if (!ext4->piece_bytes)
			ext4->piece_offset = align_down(offset, EXT4_BLOCK_BYTES);
		at = offset - ext4->piece_offset;
		part_bytes = MIN(size_bytes - done, PIECE_BYTES - at);
		memset(ext4->piece + ext4->piece_bytes, 0, at - ext4->piece_bytes);
		memcpy(ext4->piece + at, (const uint8_t *)data + done, part_bytes);
		ext4->piece_bytes = at + part_bytes;
	}
	return 0;
}

static int end(struct sink *sink, struct error *err)
{
	struct ext4 *ext4 = to_ext4(sink);

	if (write_piece(ext4, err) || store_extent(ext4, err))
		return -1;
	lib.ext2fs_extent_free(ext4->extents);
	ext4->extents = NULL;
	return check(ext4, lib.ext2fs_write_inode(ext4->fs, ext4->number, &ext4->inode), err);
}

/* The entries of a folder, a block at a time. */
struct listing {
	uint8_t block[EXT4_BLOCK_BYTES];
	size_t used_bytes, last;
	uint64_t offset;
};

static uint8_t type_of(const struct inode *inode)
{
	static const uint8_t types[] = {
		[S_IFREG >> 12] = EXT2_FT_REG_FILE, [S_IFDIR >> 12] = EXT2_FT_DIR,
		[S_IFCHR >> 12] = EXT2_FT_CHRDEV,   [S_IFBLK >> 12] = EXT2_FT_BLKDEV,
		[S_IFIFO >> 12] = EXT2_FT_FIFO,	    [S_IFLNK >> 12] = EXT2_FT_SYMLINK,
	};

	return types[(inode->mode & S_IFMT) >> 12];
}

/* The last entry of a block takes up the rest of it. */
static int end_block(struct ext4 *ext4, struct listing *listing, struct error *err)
{
	uint16_t length = EXT4_BLOCK_BYTES - listing->last;
	uint64_t offset = listing->offset;

	memcpy(listing->block + listing->last + offsetof(struct ext2_dir_entry_2, rec_len), &length,
	       sizeof(length));
	if (write_data(&ext4->sink, offset, listing->block, EXT4_BLOCK_BYTES, err))
		return -1;
	*listing = (struct listing){ .offset = offset + EXT4_BLOCK_BYTES };
	return 0;
}

static int list(struct ext4 *ext4, struct listing *listing, const char *name,
		const struct inode *inode, struct error *err)
{
	size_t length = strlen(name);
	struct ext2_dir_entry_2 entry = { number_of(inode), EXT2_DIR_REC_LEN(length), length,
					  .file_type = type_of(inode) };

	if (listing->used_bytes + entry.rec_len > EXT4_BLOCK_BYTES && end_block(ext4, listing, err))
		return -1;
	memcpy(entry.name, name, length);
	memcpy(listing->block + listing->used_bytes, &entry,
	       offsetof(typeof(entry), name) + length);
	listing->last = listing->used_bytes;
	listing->used_bytes += entry.rec_len;
	return 0;
}

static int write_folder(struct ext4 *ext4, const struct node *folder, struct error *err)
{
	struct listing listing = { 0 };
	const struct node *child;
	uint32_t link_count = 2;

	if (begin(&ext4->sink, folder->inode, err) ||
	    list(ext4, &listing, ".", folder->inode, err) ||
	    list(ext4, &listing, "..", (folder->parent ?: folder)->inode, err))
		return -1;
	TAILQ_FOREACH(child, &folder->children, siblings)
	{
		link_count += node_is_folder(child);
		if (list(ext4, &listing, child->name, child->inode, err))
			return -1;
	}
	if (end_block(ext4, &listing, err))
		return -1;
	ext4->inode.i_size = listing.offset;
	ext4->inode.i_links_count = link_count > EXT2_LINK_MAX ? 1 : link_count;
	return end(&ext4->sink, err);
}

static bool is_short_link(const struct inode *inode)
{
	return S_ISLNK(inode->mode) && inode->size_bytes < EXT2_N_BLOCKS * sizeof(uint32_t);
}

static bool has_blocks(const struct inode *inode)
{
	return S_ISDIR(inode->mode) || (inode->size_bytes && !is_short_link(inode));
}

static void describe(const struct inode *inode, struct ext2_inode_large *stored)
{
	struct ext3_extent_header no_extents = { EXT3_EXT_MAGIC, .eh_max = 4 };
	int64_t time_s = MIN(MAX(inode->mtime_s, INT32_MIN), (INT64_C(3) << 32) + INT32_MAX);

	*stored = (struct ext2_inode_large){
		.i_mode = inode->mode,
		.i_uid = inode->uid,
		.i_gid = inode->gid,
		.osd2.linux2 = { .l_i_uid_high = inode->uid >> 16,
				 .l_i_gid_high = inode->gid >> 16 },
		.i_size = inode->size_bytes,
		.i_size_high = inode->size_bytes >> 32,
		.i_links_count = inode->link_count,
		.i_extra_isize = sizeof(*stored) - EXT2_GOOD_OLD_INODE_SIZE,
	};
	stored->i_atime = stored->i_ctime = stored->i_mtime = time_s;
	stored->i_atime_extra = stored->i_ctime_extra = stored->i_mtime_extra =
		(time_s - (int32_t)time_s) >> 32;
	if (is_short_link(inode)) {
		memcpy(stored->i_block, inode->bytes, inode->size_bytes);
	} else if (S_ISCHR(inode->mode) || S_ISBLK(inode->mode)) {
		if (inode->major <= UINT8_MAX && inode->minor <= UINT8_MAX)
			stored->i_block[0] = inode->major << 8 | inode->minor;
		else
			stored->i_block[1] = (inode->minor & 0xff) | inode->major << 8 |
					     (inode->minor & ~0xff) << 12;
	} else if (!S_ISFIFO(inode->mode)) {
		stored->i_flags = EXT4_EXTENTS_FL;
		memcpy(stored->i_block, &no_extents, sizeof(no_extents));
	}
}

static int write_attributes(struct ext4 *ext4, const struct node *node, struct error *err)
{
	struct ext2_xattr_handle *handle;
	char path[PATH_MAX];
	errcode_t code;

	if (check(ext4, lib.ext2fs_xattrs_open(ext4->fs, number_of(node->inode), &handle), err))
		return -1;
	code = lib.ext2fs_xattrs_read(handle);
	for (const struct attribute *each = node->inode->attributes; each && !code;
	     each = each->next)
		code = lib.ext2fs_xattr_set(handle, each->name, each->value, each->size_bytes);
	lib.ext2fs_xattrs_close(&handle);
	if (code == EXT2_ET_EA_NO_SPACE || code == EINVAL)
		return fail(
			err, E2BIG,
			"the extended attributes of %s are damaged, or take more than the 4 KiB that ext4 has for them; remove some",
			show(node_path(node, path)).text);
	return check(ext4, code, err);
}

static int write_inode(struct ext4 *ext4, const struct node *node, struct error *err)
{
	const struct inode *inode = node->inode;
	union {
		struct ext2_inode plain;
		struct ext2_inode_large large;
		uint8_t bytes[INODE_BYTES];
	} stored = { .bytes = { 0 } };
	char path[PATH_MAX];

	if (inode->link_count > EXT2_LINK_MAX)
		return fail(err, EMLINK,
			    "%s has over %d hard links, which ext4 cannot hold; copy it instead",
			    show(node_path(node, path)).text, EXT2_LINK_MAX);
	describe(inode, &stored.large);
	if (check(ext4,
		  lib.ext2fs_write_inode_full(ext4->fs, number_of(inode), &stored.plain,
					      INODE_BYTES),
		  err))
		return -1;
	lib.ext2fs_inode_alloc_stats2(ext4->fs, number_of(inode), 1, S_ISDIR(inode->mode));
	if (inode->attributes && write_attributes(ext4, node, err))
		return -1;
	return S_ISDIR(inode->mode) ? write_folder(ext4, node, err) : 0;
}

uint64_t ext4_count_blocks(const struct tree *tree, bool with_holes)
{
	uint64_t count = 0;

	for_each_node(node, tree->root)
	{
		const struct inode *inode = node->inode;

		if (inode->names == node && has_blocks(inode))
			count += howmany(with_holes ? inode->size_bytes : inode->data_bytes,
					 EXT4_BLOCK_BYTES) +
				 S_ISDIR(inode->mode);
	}
	return count;
}

/* With no group marked as uninitialized, the guest has no inode table to zero after it mounts. */
static int format(struct ext4 *ext4, struct error *err)
{
	const struct ext4_spec *spec = ext4->spec;
	uint32_t block_count = spec->size_bytes / EXT4_BLOCK_BYTES;
	struct ext2_super_block wanted = {
		.s_rev_level = EXT2_DYNAMIC_REV,
		.s_log_block_size = 2,
		.s_blocks_count = block_count,
		.s_r_blocks_count =
			spec->survives_crashes ? block_count / 100 * RESERVED_PERCENT : 0,
		.s_inodes_count = EXT2_GOOD_OLD_FIRST_INO + spec->inode_count +
				  spec->inode_count / 8 + spec->size_bytes / BYTES_PER_INODE,
		.s_inode_size = INODE_BYTES,
		.s_log_groups_per_flex = 4,
		.s_feature_compat = EXT2_FEATURE_COMPAT_EXT_ATTR | EXT2_FEATURE_COMPAT_DIR_INDEX,
		.s_feature_incompat = EXT2_FEATURE_INCOMPAT_FILETYPE |
				      EXT3_FEATURE_INCOMPAT_EXTENTS | EXT4_FEATURE_INCOMPAT_FLEX_BG,
		.s_feature_ro_compat =
			EXT2_FEATURE_RO_COMPAT_SPARSE_SUPER | EXT2_FEATURE_RO_COMPAT_LARGE_FILE |
			EXT4_FEATURE_RO_COMPAT_HUGE_FILE | EXT4_FEATURE_RO_COMPAT_DIR_NLINK |
			EXT4_FEATURE_RO_COMPAT_EXTRA_ISIZE,
	};
	struct ext2_super_block *super;
	char path[32];

	if (ftruncate(spec->fd, (off_t)block_count * EXT4_BLOCK_BYTES))
		return check(ext4, errno, err);
	snprintf(path, sizeof(path), "/proc/self/fd/%d", spec->fd);
	if (check(ext4,
		  lib.ext2fs_initialize(path, EXT2_FLAG_64BITS, &wanted, *lib.unix_io_manager,
					&ext4->fs),
		  err))
		return -1;
	super = ext4->fs->super;
	super->s_max_mnt_count = -1;
	super->s_def_hash_version = EXT2_HASH_HALF_MD4;
	super->s_default_mount_opts = EXT2_DEFM_XATTR_USER | EXT2_DEFM_ACL;
	if (random_fill(super->s_uuid, sizeof(super->s_uuid), err) ||
	    random_fill(super->s_hash_seed, sizeof(super->s_hash_seed), err))
		return -1;
	if (check(ext4, lib.ext2fs_allocate_tables(ext4->fs), err))
		return -1;
	for (ext2_ino_t number = 1; number < EXT2_GOOD_OLD_FIRST_INO; number++) {
		if (number != EXT2_ROOT_INO)
			lib.ext2fs_inode_alloc_stats2(ext4->fs, number, 1, false);
	}
	return 0;
}

/* A very small disk has none. */
static int add_journal(struct ext4 *ext4, struct error *err)
{
	int block_count = lib.ext2fs_default_journal_size(ext4->fs->super->s_blocks_count);

	if (block_count <= 0)
		return 0;
	return check(
		ext4,
		lib.ext2fs_add_journal_inode(ext4->fs, block_count,
					     EXT2_MKJOURNAL_LAZYINIT | EXT2_MKJOURNAL_NO_MNT_CHECK),
		err);
}

/* All that can be refused comes before the contents, which take the time. */
static int write_all(struct ext4 *ext4, const struct tree *tree, struct tar_contents *contents,
		     struct error *err)
{
	uint64_t needed = ext4_count_blocks(tree, false);

	if (format(ext4, err) || (ext4->spec->survives_crashes && add_journal(ext4, err)))
		return -1;
	if (needed > ext4->fs->super->s_free_blocks_count)
		return fail(err, ENOSPC,
			    "the files take %s, and do not fit in a disk of %s; raise its size",
			    format_size(needed * EXT4_BLOCK_BYTES).text,
			    format_size(ext4->spec->size_bytes).text);
	for_each_node(node, tree->root)
	{
		if (node->inode->names == node && write_inode(ext4, node, err))
			return -1;
	}
	for_each_node(node, tree->root)
	{
		const struct inode *inode = node->inode;

		if (inode->names != node || !has_blocks(inode) || S_ISDIR(inode->mode) ||
		    inode_is_in_tar(inode))
			continue;
		if (sink_copy(&ext4->sink, inode, err))
			return -1;
	}
	if (contents->copy(contents, &ext4->sink, err))
		return -1;
	if (check(ext4, lib.ext2fs_close2(ext4->fs, EXT2_FLAG_FLUSH_NO_SYNC), err))
		return -1;
	ext4->fs = NULL;
	return 0;
}

int ext4_write(const struct ext4_spec *spec, const struct tree *tree, struct tar_contents *contents,
	       struct error *err)
{
	struct ext4 *ext4 = allocate(sizeof(*ext4), err);
	int result;

	if (!ext4)
		return -1;
	ext4->sink = (struct sink){ begin, write_data, end };
	ext4->spec = spec;
	result = write_all(ext4, tree, contents, err);
	lib.ext2fs_extent_free(ext4->extents);
	if (ext4->fs)
		lib.ext2fs_free(ext4->fs);
	free(ext4);
	return result;
}
