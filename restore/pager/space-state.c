#include "restore/pager/space-state.h"

void counters_add(struct counters *total, const struct counters *part)
{
	total->demand_faults += part->demand_faults;
	total->pages_copied += part->pages_copied;
	total->pages_zeroed += part->pages_zeroed;
	total->pages_poisoned += part->pages_poisoned;
	total->pages_shared += part->pages_shared;
	total->pages_prefetched += part->pages_prefetched;
	latency_merge(&total->latency, &part->latency);
}

size_t space_state_bytes(uint64_t page_count)
{
	return align_up(sizeof(struct space_state) +
				PAGE_SETS * window_count(page_count) * sizeof(uint64_t) +
				MIN(page_count, MAX_TRACE_ENTRIES) * sizeof(struct trace_entry),
			PAGE_BYTES);
}

int space_state_init(struct space_state *state, const struct uffd *uffd,
		     const struct region *regions, size_t region_count, uint64_t page_count,
		     struct error *err)
{
	state->uffd = uffd->fd;
	state->features = uffd->features;
	state->page_count = page_count;
	state->start_ns = monotonic_ns();
	return region_map_init(&state->layouts[0].map, regions, region_count, page_count, err);
}

static struct trace_entry *trace_entries(struct space_state *state)
{
	return (struct trace_entry *)space_state_pages(state, PAGE_SETS).masks;
}

void space_state_trace_page(struct space_state *state, uint64_t page, bool written)
{
	struct page_set traced = space_state_pages(state, SET_TRACED);

	if (state->trace_length < MAX_TRACE_ENTRIES &&
	    page_set_add(&traced, page_window(page), page_bit(page))) {
		trace_entries(state)[state->trace_length] =
			(struct trace_entry){ page, .written = written };
		state->trace_length++;
	}
}

int space_state_copy_trace(struct space_state *state, struct trace *trace, struct page_set *seen,
			   struct error *err)
{
	const struct trace_entry *entry = trace_entries(state), *end = entry + state->trace_length;

	for (; entry < end; entry++) {
		if ((!seen ||
		     page_set_add(seen, page_window(entry->page), page_bit(entry->page))) &&
		    trace_append(trace, entry->page, entry->written, err))
			return -1;
	}
	return 0;
}
