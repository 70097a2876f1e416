#include "restore/ledger.h"

#include <string.h>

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
	return region_map_init(&ledger->maps[0], regions, region_count, page_count, err);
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

/* The pages are zero from now on, even those that were bad. Doing this twice does no harm. */
static void apply_remove(struct ledger *ledger, uint64_t start_addr, uint64_t end_addr)
{
	struct page_set loaded = ledger_set(ledger, SET_LOADED), bad = ledger_set(ledger, SET_BAD);
	const struct region_map *map = ledger_map(ledger);

	for (size_t i = 0; i < map->count; i++) {
		struct region part = region_clip(&map->regions[i], start_addr, end_addr);

		for (uint64_t window = page_window(part.first_page);
		     part.page_count &&
		     window <= page_window(part.first_page + part.page_count - 1);
		     window++) {
			page_set_add(&loaded, window, region_mask(&part, window));
			page_set_remove(&bad, window, region_mask(&part, window));
		}
	}
}

/* The child has the pages that the parent had, and is owed the rest. */
static struct ledger *apply_fork(struct ledger *parent, int uffd, struct ledger_store *store,
				 struct error *err)
{
	struct ledger *child = store ? store->create(store, uffd, parent, err) :
				       sparse_allocate(ledger_bytes(parent->page_count), err);
	const struct region_map *map = ledger_map(parent);

	if (!child)
		return NULL;
	child->uffd = uffd;
	child->features = parent->features;
	child->page_count = parent->page_count;
	child->start_ns = monotonic_ns();
	memcpy(&child->maps[0], map,
	       offsetof(struct region_map, regions) + map->count * sizeof(*map->regions));
	for (enum ledger_set which = SET_LOADED; which <= SET_BAD; which++) {
		struct page_set from = ledger_set(parent, which), to = ledger_set(child, which);

		for (uint64_t window = 0; window < from.window_count; window++)
			page_set_add(&to, window, page_set_get(&from, window));
	}
	return child;
}

/* One store makes the new map current, and says that its event must not be applied again. */
static int change_map(struct ledger *ledger, unsigned int place, struct error *err)
{
	const struct uffd_msg *event = &ledger->inbox[place];
	unsigned int spare = ~ledger->version & 1;
	struct region_map *to = &ledger->maps[spare];
	int result = event->event == UFFD_EVENT_UNMAP ?
			     region_map_unmap(to, ledger_map(ledger), event->arg.remove.start,
					      event->arg.remove.end, err) :
			     region_map_move(to, ledger_map(ledger), event->arg.remap.from,
					     event->arg.remap.to, event->arg.remap.len, err);

	if (!result)
		ledger->version = (place + 1) << 1 | spare;
	return result;
}

static void wipe(struct ledger *ledger, unsigned int place)
{
	__atomic_store_n(&ledger->inbox[place].event, 0, __ATOMIC_SEQ_CST);
	ledger->version &= 1;
}

int ledger_settle(struct ledger *ledger, struct ledger_store *store, struct ledger **children,
		  size_t *child_count, struct error *err)
{
	int result = 0;

	*child_count = 0;
	if (ledger->version >> 1)
		wipe(ledger, (ledger->version >> 1) - 1);
	for (unsigned int place = 0; place < INBOX_MESSAGES; place++) {
		const struct uffd_msg *message = &ledger->inbox[place];
		struct ledger *child = NULL;

		switch (message->event) {
		case 0:
			continue;
		case UFFD_EVENT_REMOVE:
			apply_remove(ledger, message->arg.remove.start, message->arg.remove.end);
			break;
		case UFFD_EVENT_UNMAP:
		case UFFD_EVENT_REMAP:
			result |= change_map(ledger, place, err);
			break;
		case UFFD_EVENT_FORK:
			/* If this fails, the child's descriptor stays open: it waits, and reads no
			 * zeros. */
			child = apply_fork(ledger, (int)message->arg.fork.ufd, store, err);
			result |= child ? 0 : -1;
			break;
		default:
			break;
		}
		wipe(ledger, place);
		if (child && store)
			store->publish(store, child);
		if (child)
			children[(*child_count)++] = child;
	}
	return result;
}
