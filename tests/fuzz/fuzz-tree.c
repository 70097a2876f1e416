/* Whatever a guest sends to `thaw cp`, nothing is made or changed outside the destination. */
#include <ftw.h>
#include <sys/stat.h>
#include <unistd.h>

#include "tests/fuzz/fuzz.h"
#include "vmm/agent/tree.h"

/* The destination is in a folder, which a link or a name that leads up would reach. */
static char top[] = "/dev/shm/thaw-fuzz-XXXXXX";

static void complain(const char *text)
{
	require(*text);
}

static int remove_one(const char *path, const struct stat *status, int kind, struct FTW *place)
{
	return remove(path);
}

static void remove_top(void)
{
	nftw(top, remove_one, 16, FTW_DEPTH | FTW_PHYS);
}

int LLVMFuzzerInitialize(int *argc, char ***argv)
{
	require(mkdtemp(top));
	atexit(remove_top);
	return 0;
}

static int open_up(const char *path, const struct stat *status, int kind, struct FTW *place)
{
	require(!(status->st_mode & (S_ISUID | S_ISGID)));
	return S_ISDIR(status->st_mode) ? chmod(path, 0700) : 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size_bytes)
{
	FILE *stream = fopen(file_with(data, size_bytes), "re");
	char place[sizeof(top) + 8];

	snprintf(place, sizeof(place), "%s/to", top);
	require(stream && !mkdir(place, 0700));
	tree_receive(stream, place, "name", &(struct tree_options){ .complain = complain });
	fclose(stream);
	/* Each pass opens one more level of the folders that their owner may not enter. */
	do
		nftw(place, open_up, 16, FTW_PHYS);
	while (nftw(place, remove_one, 16, FTW_DEPTH | FTW_PHYS));
	require(!rmdir(top) && !mkdir(top, 0700));
	return 0;
}
