/*
 * Restores a snapshot's RAM lazily, and prints the first bytes of some of its pages.
 *
 *	cc lazy-restore.c $(pkg-config --cflags --libs thaw) -o lazy-restore
 *	./lazy-restore app.thaw 4096 70000
 */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include <thaw/pager.h>

static void print_page(const unsigned char *memory, uint64_t page)
{
	printf("page %" PRIu64 ": ", page);
	/* An ordinary read. If the page is not there yet, it waits for the pager. */
	for (int i = 0; i < 16; i++)
		printf("%02x", memory[page * THAW_PAGE_BYTES + i]);
	putchar('\n');
}

int main(int argc, char **argv)
{
	struct thaw_snapshot *snapshot;
	struct thaw_client *client;
	struct thaw_pager *pager;
	struct thaw_error error;
	void *memory;

	if (argc < 3) {
		fputs("usage: lazy-restore SNAPSHOT PAGE...\n", stderr);
		return 2;
	}

	/* Returns at once, whatever the size. The pager's threads start on the hot set. */
	snapshot = thaw_snapshot_open(argv[1], &error);
	pager = snapshot ? thaw_pager_new(snapshot, THAW_MEMORY_PRIVATE, &error) : NULL;
	client = pager ? thaw_pager_map(pager, THAW_PREFETCH_HOT, &memory, &error) : NULL;

	if (client) {
		uint64_t page_count = thaw_snapshot_page_count(snapshot);

		for (int i = 2; i < argc; i++) {
			uint64_t page = strtoull(argv[i], NULL, 0);

			if (page < page_count)
				print_page(memory, page);
			else
				printf("page %" PRIu64 ": past the end\n", page);
		}
		printf("%" PRIu64 " faults; %" PRIu64 " of %" PRIu64 " pages copied\n",
		       thaw_client_count(client, THAW_DEMAND_FAULTS),
		       thaw_client_count(client, THAW_PAGES_COPIED), page_count);
	} else {
		fprintf(stderr, "%s\n", error.message);
	}

	thaw_client_free(client);
	thaw_pager_free(pager);
	thaw_snapshot_close(snapshot);
	return client ? 0 : 1;
}
