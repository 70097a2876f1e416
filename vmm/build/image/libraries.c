#include "vmm/build/image/libraries.h"

#include "snapshot-format/base/dynamic.h"

#define SYMBOL(name) { #name, &lib.name },

struct libraries lib;

int libraries_load(struct error *err)
{
	static const struct symbol archive[] = { ARCHIVE_SYMBOLS(SYMBOL){ 0 } };
	static const struct symbol ext2[] = { EXT2_SYMBOLS(SYMBOL){ 0 } };
	static const struct symbol digests[] = { DIGEST_SYMBOLS(SYMBOL){ 0 } };

	if (dynamic_load("libarchive.so.13", "libarchive13, or libarchive", archive, err))
		return -1;
	if (dynamic_load("libext2fs.so.2", "libext2fs2, or e2fsprogs-libs", ext2, err))
		return -1;
	lib.initialize_ext2_error_table();
	return dynamic_load("libgnutls.so.30", "libgnutls30, or gnutls", digests, err);
}
