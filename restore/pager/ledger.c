#include "restore/pager/ledger.h"

void tally_add(struct tally *total, const struct tally *part)
{
	total->demand_faults += part->demand_faults;
	total->pages_copied += part->pages_copied;
	total->pages_zeroed += part->pages_zeroed;
	total->pages_poisoned += part->pages_poisoned;
	total->pages_shared += part->pages_shared;
	total->pages_prefetched += part->pages_prefetched;
	latency_merge(&total->latency, &part->latency);
}

size_t ledger_bytes(uint64_t page_count)
{
	return align_up(sizeof(struct ledger) +
				LEDGER_SETS * window_count(page_count) * sizeof(uint64_t) +
				MIN(page_count, MAX_TRACE_ENTRIES) * sizeof(struct trace_entry),
			PAGE_BYTES);
}

int ledger_init(struct ledger *ledger, const struct uffd *uffd, const struct region *regions,
		size_t region_count, uint64_t page_count, struct error *err)
{
	ledger->uffd = uffd->fd;
	ledger->features = uffd->features;
	ledger->page_count = page_count;
	ledger->start_ns = monotonic_ns();
	return region_map_init(&ledger->layouts[0].map, regions, region_count, page_count, err);
}

static struct trace_entry *trace_entries(struct ledger *ledger)
{
	return (struct trace_entry *)ledger_set(ledger, LEDGER_SETS).masks;
}

void ledger_trace_page(struct ledger *ledger, uint64_t page, bool written)
{
	struct page_set traced = ledger_set(ledger, SET_TRACED);

	if (ledger->trace_length < MAX_TRACE_ENTRIES &&
	    page_set_add(&traced, page_window(page), page_bit(page))) {
		trace_entries(ledger)[ledger->trace_length] = (struct trace_entry){ page, written };
		ledger->trace_length++;
	}
}

int ledger_copy_trace(struct ledger *ledger, struct trace *trace, struct page_set *seen,
		      struct error *err)
{
	const struct trace_entry *entry = trace_entries(ledger),
				 *end = entry + ledger->trace_length;

	for (; entry < end; entry++) {
		if ((!seen ||
		     page_set_add(seen, page_window(entry->page), page_bit(entry->page))) &&
		    trace_append(trace, entry->page, entry->written, err))
			return -1;
	}
	return 0;
}
