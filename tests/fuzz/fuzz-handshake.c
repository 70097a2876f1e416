/* A client's message means the same in any pieces, and regions that are accepted do not overlap. */
#include "restore/server/handshake.h"
#include "tests/fuzz/fuzz.h"

#define PAGE_COUNT (UINT64_C(1) << 20)

static int parse(struct handshake *handshake, const char *text, size_t size_bytes,
		 size_t piece_bytes)
{
	int result = 0;

	handshake_init(handshake);
	for (size_t done = 0; !result && done < size_bytes; done += piece_bytes)
		result = handshake_parse(handshake, text + done,
					 MIN(piece_bytes, size_bytes - done), &fuzz_err);
	refused(result < 0);
	return result;
}

static void check_regions(const struct buffer *regions)
{
	static struct region_map map;
	uint64_t page;

	if (refused(region_map_init(&map, (const void *)regions->data,
				    regions->size_bytes / sizeof(struct region), PAGE_COUNT,
				    &fuzz_err)))
		return;
	for (const struct region *region = map.regions; region < map.regions + map.count;
	     region++) {
		require(region_map_find(&map, region->host_addr, &page) == region);
		require(page == region->first_page && region_map_from(&map, page) == region);
		require(region_map_find(&map, region_end_addr(region) - 1, &page) == region);
		require(page == region->first_page + region->page_count - 1 && page < PAGE_COUNT);
	}
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size_bytes)
{
	struct handshake whole, pieces;
	int result = parse(&whole, (const char *)data, size_bytes, size_bytes);

	/* json-c itself takes some malformed numbers in pieces that it refuses whole. */
	if (parse(&pieces, (const char *)data, size_bytes, 1 + size_bytes % 16) > 0 && result > 0) {
		require(whole.regions.size_bytes == pieces.regions.size_bytes);
		for (size_t i = 0; i < whole.regions.size_bytes; i += sizeof(struct region))
			require(!memcmp(whole.regions.data + i, pieces.regions.data + i,
					offsetof(struct region, huge) + sizeof(bool)));
		check_regions(&whole.regions);
	}
	handshake_free(&whole);
	handshake_free(&pieces);
	return 0;
}
