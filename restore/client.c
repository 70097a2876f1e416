/*
 * Loads pages for one client, on demand and ahead of it.
 *
 * Installing a page never wakes anyone. Each fault is woken by the thread that read its message,
 * once its whole neighbourhood is in. That spares the faulter a second fault on the next page, and
 * it means that every fault is counted, even one that a prefetch had already answered.
 */
#include <inttypes.h>
#include <poll.h>
#include <unistd.h>

#include "restore/internal.h"

#define MESSAGE_BATCH 16

/* How long storage may fail to answer before we give up on it. */
#define OUTAGE_LIMIT_MS 10000
#define MAX_BACK_OFF_MS 250

static void client_fail(struct pager_client *client, const struct error *err)
{
	const struct pager_hooks *hooks = &client->config.hooks;

	if (atomic_exchange(&client->stopped, true))
		return;
	if (hooks->failed)
		hooks->failed(hooks->context, err);
	pthread_mutex_lock(&client->pager->lock);
	client->failed = true;
	client->error = *err;
	pthread_cond_broadcast(&client->pager->changed);
	pthread_mutex_unlock(&client->pager->lock);
}

/* An outage is not a bad page, so the guest waits while we try again. */
static int read_patiently(const struct pager_client *client, struct page_reader *reader,
			  uint64_t window, uint64_t want, struct window_pages *pages,
			  struct error *err)
{
	uint64_t deadline_ns = 0;

	for (int wait_ms = 1; page_reader_read(reader, window, want, pages, err);
	     wait_ms = MIN(2 * wait_ms, MAX_BACK_OFF_MS)) {
		deadline_ns = deadline_ns ?: monotonic_ns() + OUTAGE_LIMIT_MS * NS_PER_MS;
		/* A file that has been cut short will not come back. */
		if (err->code == ENODATA || client->stopped || monotonic_ns() > deadline_ns)
			return -1;
		poll(NULL, 0, wait_ms);
	}
	return 0;
}

static int install(struct pager_client *client, uint64_t window, uint64_t mask, uint64_t written,
		   const struct window_pages *pages, struct error *err)
{
	const struct pager_hooks *hooks = &client->config.hooks;

	if (pages->damaged && hooks->damaged && !atomic_exchange(&client->damage_reported, true))
		hooks->damaged(hooks->context, window * WINDOW_PAGES + mask_first(pages->damaged));
	return space_install(&client->space, window, mask, written, pages, err);
}

static int load_on_demand(struct pager_client *client, uint64_t page, bool write, struct error *err)
{
	uint64_t window = page_window(page), bit = page_bit(page);
	uint64_t missing = ~page_set_get(&client->space.loaded, window);
	uint64_t mask = client->config.record ? bit : missing | bit;
	struct page_reader *reader = NULL;
	struct window_pages pages = { 0 };
	int result = 0;

	if (missing & bit && !client->loaded && pager_borrow_reader(client->pager, &reader, err))
		return -1;
	if (reader) {
		result = read_patiently(client, reader, window, mask, &pages, err);
	} else {
		/*
		 * There is nothing to read. Most likely the page came in after it faulted, and
		 * installing does nothing. Otherwise it is bad, or zero and was never installed.
		 */
		mask = bit;
		pages.bad = page_set_get(&client->space.bad, window) & bit;
	}
	if (!result)
		result = install(client, window, mask, write ? bit : 0, &pages, err);
	pager_return_reader(client->pager, reader);
	return result < 0 ? -1 : 0;
}

static int record(struct pager_client *client, uint64_t page, bool write, struct error *err)
{
	int result = 0;

	pthread_mutex_lock(&client->pager->lock);
	if (page_set_add(&client->traced, page_window(page), page_bit(page)))
		result = trace_append(&client->trace, page, write, err);
	pthread_mutex_unlock(&client->pager->lock);
	return result;
}

static int refuse_access(struct pager_client *client, uint64_t page, uint64_t host_addr,
			 struct error *err)
{
	if (client->config.fence)
		return fence_move(client->config.fence, host_addr, err);
	return fail(err, EHWPOISON,
		    "page %" PRIu64 " is bad, and poisoning it takes Linux 6.6 or later", page);
}

static int serve_fault(struct pager_client *client, const struct uffd_msg *message,
		       uint64_t arrival_ns, struct error *err)
{
	uint64_t host_addr = align_down(message->arg.pagefault.address, PAGE_BYTES), page;
	bool write = message->arg.pagefault.flags & UFFD_PAGEFAULT_FLAG_WRITE;
	struct space *space = &client->space;

	if (message->event != UFFD_EVENT_PAGEFAULT || !space_find_page(space, host_addr, &page))
		return fail(err, EFAULT, "the userfaultfd reported something outside its regions");
	client->demand_faults++;
	if ((client->config.record && record(client, page, write, err)) ||
	    load_on_demand(client, page, write, err))
		return -1;
	if (!space_can_poison(space) && page_set_has(&space->bad, page) &&
	    refuse_access(client, page, host_addr, err))
		return -1;
	latency_add(&client->latency, monotonic_ns() - arrival_ns);
	uffd_wake(&space->uffd, host_addr, PAGE_BYTES);
	if (!client->config.record)
		pager_note_fault(client, page_window(page));
	return 0;
}

bool client_serve_faults(struct pager_client *client)
{
	struct uffd_msg messages[MESSAGE_BATCH];
	ssize_t size_bytes = read(client->space.uffd.fd, messages, sizeof(messages));
	uint64_t arrival_ns = monotonic_ns();
	struct error err;

	if (size_bytes < 0) {
		if (errno != EAGAIN) {
			error_set_errno(&err, "cannot read the userfaultfd");
			client_fail(client, &err);
		}
		return false;
	}
	for (size_t i = 0; i < size_bytes / sizeof(*messages) && !client->stopped; i++) {
		if (serve_fault(client, &messages[i], arrival_ns, &err))
			client_fail(client, &err);
	}
	return size_bytes == sizeof(messages);
}

static int prefetch_window(struct pager_client *client, struct page_reader *reader,
			   const struct job *job, uint64_t window, struct error *err)
{
	uint64_t mask = job->mask & ~page_set_get(&client->space.loaded, window);
	struct window_pages pages;
	int installed;

	if (job->kind == JOB_FILL) {
		if (read_patiently(client, reader, window, mask, &pages, err))
			return -1;
		/* Zero pages need nothing: the kernel supplies them once the fill is over. */
		mask = pages.data | pages.bad;
	} else if (page_reader_read(reader, window, mask, &pages, err)) {
		return 0; /* It was only a guess. A fault will insist, if it was right. */
	}
	installed = install(client, window, mask, job->written, &pages, err);
	if (installed > 0 && job->kind != JOB_READAHEAD)
		client->pages_prefetched += installed;
	return installed < 0 ? -1 : 0;
}

void client_prefetch(struct pager_client *client, const struct job *job)
{
	struct page_reader *reader;
	struct error err;
	int result = pager_borrow_reader(client->pager, &reader, &err);

	if (reader && job->kind == JOB_HINT) {
		if (reader->source->ops->will_need_hot_set)
			reader->source->ops->will_need_hot_set(reader->source);
	} else if (reader) {
		for (uint64_t i = 0; !result && !client->stopped && i < job->window_count; i++)
			result = prefetch_window(client, reader, job, job->window + i, &err);
	}
	pager_return_reader(client->pager, reader);
	if (result)
		client_fail(client, &err);
}

void client_finish(struct pager_client *client)
{
	const struct pager_hooks *hooks = &client->config.hooks;

	client->loaded = true;
	/* Bad pages that the kernel could not poison are missing, and must go on faulting. */
	if (space_can_poison(&client->space) || !client->space.pages_poisoned)
		space_unregister(&client->space);
	if (hooks->loaded)
		hooks->loaded(hooks->context);
}

int pager_wait_until_loaded(struct pager_client *client, struct error *err)
{
	struct pager *pager = client->pager;
	bool failed;

	pthread_mutex_lock(&pager->lock);
	while (!client->finished && !client->failed)
		pthread_cond_wait(&pager->changed, &pager->lock);
	failed = client->failed;
	if (failed)
		*err = client->error;
	pthread_mutex_unlock(&pager->lock);
	return failed ? -1 : 0;
}

void pager_get_stats(struct pager_client *client, struct pager_stats *stats)
{
	struct pager *pager = client->pager;

	*stats = (struct pager_stats){
		.demand_faults = client->demand_faults,
		.pages_prefetched = client->pages_prefetched,
		.pages_copied = client->space.pages_copied,
		.pages_zeroed = client->space.pages_zeroed,
		.pages_poisoned = client->space.pages_poisoned,
		.fault_p50_ns = latency_percentile_ns(&client->latency, 50),
		.fault_p90_ns = latency_percentile_ns(&client->latency, 90),
		.fault_p99_ns = latency_percentile_ns(&client->latency, 99),
		.fault_max_ns = latency_percentile_ns(&client->latency, 100),
	};
	pthread_mutex_lock(&pager->lock);
	stats->bytes_read = pager->source ? pager->source->bytes_read : pager->bytes_read;
	stats->hot_loaded_ns = client->plan.done_ns[JOB_HOT];
	stats->all_loaded_ns = client->finished ? client->plan.done_ns[JOB_FILL] : 0;
	pthread_mutex_unlock(&pager->lock);
}

int pager_get_trace(struct pager_client *client, struct trace *trace, struct error *err)
{
	const struct buffer *entries = &client->trace.entries;
	int result;

	*trace = (struct trace){ 0 };
	pthread_mutex_lock(&client->pager->lock);
	result = buffer_append(&trace->entries, entries->data, entries->size_bytes, err);
	pthread_mutex_unlock(&client->pager->lock);
	return result;
}

struct page_set *pager_bad_pages(struct pager_client *client)
{
	return &client->space.bad;
}
