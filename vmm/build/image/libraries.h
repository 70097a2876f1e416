/* libarchive, libext2fs and GnuTLS's digests, which are loaded only when an image is unpacked. */
#pragma once

#include <archive.h>
#include <archive_entry.h>
#include <ext2fs/ext2fs.h>
#include <gnutls/crypto.h>

#include "snapshot-format/base/util.h"

/* clang-format off */
#define ARCHIVE_SYMBOLS(X)                                                                     \
	X(archive_read_new) X(archive_read_free) X(archive_read_open)                          \
	X(archive_read_next_header) X(archive_read_data_block)                                 \
	X(archive_read_support_format_empty) X(archive_read_support_format_raw)                \
	X(archive_read_support_format_tar) X(archive_read_support_filter_bzip2)                \
	X(archive_read_support_filter_gzip) X(archive_read_support_filter_lz4)                 \
	X(archive_read_support_filter_xz) X(archive_read_support_filter_zstd)                  \
	X(archive_error_string) X(archive_filter_bytes) X(archive_filter_count)                \
	X(archive_entry_pathname) X(archive_entry_hardlink) X(archive_entry_symlink)           \
	X(archive_entry_mode) X(archive_entry_uid) X(archive_entry_gid) X(archive_entry_size)  \
	X(archive_entry_mtime) X(archive_entry_rdevmajor) X(archive_entry_rdevminor)           \
	X(archive_entry_sparse_reset) X(archive_entry_sparse_next)                             \
	X(archive_entry_xattr_reset) X(archive_entry_xattr_next)                               \
	X(archive_entry_acl_reset) X(archive_entry_acl_next)

#define EXT2_SYMBOLS(X)                                                                        \
	X(unix_io_manager) X(initialize_ext2_error_table) X(error_message)                     \
	X(ext2fs_initialize) X(ext2fs_allocate_tables) X(ext2fs_close2) X(ext2fs_free)         \
	X(ext2fs_default_journal_size) X(ext2fs_add_journal_inode)                             \
	X(ext2fs_new_range) X(ext2fs_block_alloc_stats_range) X(ext2fs_inode_alloc_stats2)     \
	X(ext2fs_read_inode) X(ext2fs_write_inode) X(ext2fs_write_inode_full)                  \
	X(ext2fs_extent_open2) X(ext2fs_extent_insert) X(ext2fs_extent_fix_parents)            \
	X(ext2fs_extent_free) X(ext2fs_xattrs_open) X(ext2fs_xattrs_read)                      \
	X(ext2fs_xattr_set) X(ext2fs_xattrs_close)

#define DIGEST_SYMBOLS(X) X(gnutls_hash_init) X(gnutls_hash) X(gnutls_hash_deinit)

#define DECLARE_SYMBOL(name) typeof(name) *name; /* NOLINT(bugprone-macro-parentheses) */

struct libraries {
	ARCHIVE_SYMBOLS(DECLARE_SYMBOL)
	EXT2_SYMBOLS(DECLARE_SYMBOL)
	DIGEST_SYMBOLS(DECLARE_SYMBOL)
};
/* clang-format on */

/* Fixed once libraries_load() has succeeded. */
extern struct libraries lib;

int libraries_load(struct error *err);
