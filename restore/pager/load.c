/*
 * Loads pages for one client, on demand and ahead of it.
 *
 * Installing a page never wakes anyone. Each fault is woken by the thread that read its message,
 * once its whole neighbourhood is in. That spares the faulter a second fault on the next page, and
 * it means that every fault is counted, even one that a prefetch had already answered.
 *
 * A toucher that has caught the prefetch would fault on every window. It is left asleep until the
 * prefetch has a lead again, or makes no progress for a millisecond.
 *
 * A fault that cannot be answered yet is not kept. The client is owed a wake-up instead, after
 * which whoever still needs a page faults again.
 */
#include <inttypes.h>
#include <poll.h>
#include <sched.h>
#include <unistd.h>

#include "restore/pager/internal.h"
#include "restore/pager/pager.h"

/* How long storage may fail to answer before we give up on it. */
#define OUTAGE_LIMIT_MS 10000
#define MAX_BACK_OFF_MS 250

/*
 * A client that changes its mappings all the time leaves gaps of microseconds in which the kernel
 * takes a page. A timer would hardly ever hit one, so try for this long before resorting to it.
 */
#define PERSIST_NS (NS_PER_MS / 5)

struct load {
	struct pager_client *client;
	struct loader loader;
	bool demanded;	 /* a thread is waiting */
	bool missed;	 /* for a fault, or because of one */
	bool needed;	 /* and not just a guess */
	bool skip_zeros; /* the kernel will supply them */
	uint64_t installed;
};

static int read_messages(struct pager_client *client, struct uffd_messages *messages,
			 struct error *err)
{
	int result;

	messages->fault_count = 0;
	messages->more = false;
	if (client->config.before_reading &&
	    client->config.before_reading(client->config.memory, err))
		return -1;
	result = space_read(&client->space, client->config.store, messages, err);
	client_adopt_children(client, messages);
	return result;
}

/* After EAGAIN: reads the events that are in the way, and says whether to try again at once. */
static bool persist(struct pager_client *client, uint64_t *deadline_ns, struct error *err)
{
	struct uffd_messages messages;

	*deadline_ns = *deadline_ns ?: monotonic_ns() + PERSIST_NS;
	if (err->code != EAGAIN || monotonic_ns() > *deadline_ns)
		return false;
	do {
		int result = read_messages(client, &messages, err);

		if (messages.fault_count)
			client->owes_wake = true;
		if (result)
			return false;
	} while (messages.more && monotonic_ns() < *deadline_ns);
	sched_yield(); /* the thread that we have let go on may need this CPU to do so */
	return true;
}

void client_pay_wake(struct pager_client *client)
{
	if (client->owes_wake && atomic_exchange(&client->owes_wake, false))
		uffd_wake_all(&client->space.uffd);
}

/* An outage is not a bad page: if a page is needed, the client waits while we try again. */
static int read_window(struct load *load, uint64_t window, uint64_t want,
		       struct window_pages *pages, struct error *err)
{
	struct pager_client *client = load->client;
	const struct pager_hooks *hooks = &client->config.hooks;
	uint64_t deadline_ns = 0;

	if (client->failed || client->filled || !load->loader.reader) {
		*pages = (struct window_pages){ .bad = client->filled || !client->failed ? 0 :
											   want };
		return 0;
	}
	for (int wait_ms = 1; page_reader_read(load->loader.reader, window, want, pages, err);
	     wait_ms = MIN(2 * wait_ms, MAX_BACK_OFF_MS)) {
		deadline_ns = deadline_ns ?: monotonic_ns() + OUTAGE_LIMIT_MS * NS_PER_MS;
		/* A file that has been cut short will not come back. */
		if (!load->needed || err->code == ENODATA || client->stopped ||
		    monotonic_ns() > deadline_ns) {
			err->code = load->needed ? EIO : ECANCELED;
			return -1;
		}
		poll(NULL, 0, wait_ms);
	}
	if (pages->damaged && hooks->damaged && !atomic_exchange(&client->damage_reported, true))
		hooks->damaged(hooks->context, client->space.state,
			       window * WINDOW_PAGES + mask_first(pages->damaged));
	return 0;
}

/* Whether faults bring whole windows, so that no page which has been decoded need be left out. */
static bool loads_windows(const struct pager_client *client)
{
	return !client->config.fault_pages && !client->failed;
}

static int load_window(struct load *load, uint64_t window, uint64_t mask, uint64_t written,
		       struct error *err)
{
	struct pager_client *client = load->client;
	const struct pager_hooks *hooks = &client->config.hooks;
	struct window_pages pages;
	uint64_t deadline_ns = 0;

	if (read_window(load, window, mask, &pages, err))
		return -1;
	/* To come back for the other pages of these blocks would decode them twice. */
	if (loads_windows(client) && pages.decoded & ~page_set_get(&client->space.loaded, window)) {
		mask |= pages.decoded;
		if (read_window(load, window, mask, &pages, err))
			return -1;
	}
	if (load->skip_zeros)
		mask = pages.data | pages.bad;
	while (mask && space_install(&client->space, window, mask, written, &pages,
				     &load->installed, err)) {
		if (!persist(client, &deadline_ns, err))
			return -1;
	}
	if (load->missed && client->config.learner)
		learner_note(client->config.learner, window, mask);
	if (hooks->installed)
		hooks->installed(hooks->context, window, mask, load->demanded);
	return 0;
}

/* A huge page goes in whole, so no part of it is ever seen unfilled. */
static int load_huge_page(struct load *load, uint64_t window, struct error *err)
{
	uint64_t first = align_down(window, HUGE_PAGE_WINDOWS), data = 0, bad = 0, deadline_ns = 0;
	struct loader *loader = &load->loader;
	struct window_pages pages;

	loader->huge_page = loader->huge_page ?: sparse_allocate(HUGE_PAGE_BYTES, err);
	if (!loader->huge_page)
		return -1;
	for (uint64_t i = 0; i < HUGE_PAGE_WINDOWS; i++) {
		if (read_window(load, first + i, WHOLE_WINDOW, &pages, err))
			return -1;
		window_pages_copy(&pages, WHOLE_WINDOW, loader->huge_page + i * WINDOW_BYTES);
		data |= pages.data;
		bad |= pages.bad;
	}
	if (load->skip_zeros && !data && !bad)
		return 0;
	while (space_install_huge(&load->client->space, first, data ? loader->huge_page : NULL, bad,
				  &load->installed, err)) {
		if (!persist(load->client, &deadline_ns, err))
			return -1;
	}
	return 0;
}

/* Loads those pages of a job's mask that are still missing, once no other thread is at them. */
static int load_missing(struct load *load, const struct job *job, uint64_t window, bool huge,
			struct error *err)
{
	struct pager_client *client = load->client;
	bool claims = loads_windows(client);
	struct claim claim;
	uint64_t mask;
	int result = 0;

	if (claims)
		pager_claim(client, huge ? align_down(window, HUGE_PAGE_WINDOWS) : window, &claim);
	mask = job->mask & space_missing(&client->space, window, &huge);
	if (mask && huge)
		result = load_huge_page(load, window, err);
	else if (mask)
		result = load_window(load, window, mask, job->written, err);
	if (claims)
		pager_unclaim(&claim);
	return result;
}

static int load_windows(struct load *load, const struct job *job, struct error *err)
{
	struct pager_client *client = load->client;
	uint64_t end = job->window + job->window_count;
	int result = pager_borrow_loader(client->pager, &load->loader, err);

	for (uint64_t window = job->window; !result && !client->stopped && window < end; window++) {
		bool huge;

		if (job->mask & space_missing(&client->space, window, &huge))
			result = load_missing(load, job, window, huge, err);
		if (huge)
			window |= HUGE_PAGE_WINDOWS - 1;
	}
	pager_return_loader(client->pager, &load->loader);
	return result;
}

/* The batch that was going to bring a page, or NULL. */
static const struct hot_batch *batch_of(const struct pager_client *client, uint64_t page)
{
	uint32_t number = client->pager->batch_numbers[page_window(page)];
	const struct hot_batch *batch =
		number && client->plan.batches ? &client->plan.batches[number - 1] : NULL;

	return batch && batch->load & page_bit(page) ? batch : NULL;
}

/* A hot page is only early. It says nothing of the cold ones near it, which are slow to decode. */
static uint64_t neighbourhood(const struct pager_client *client, uint64_t page)
{
	const struct hot_batch *batch = batch_of(client, page);
	unsigned int count = client->failed ? 1 : client->config.fault_pages;

	if (count)
		return mask_below(count) << align_down(page % WINDOW_PAGES, count);
	if (batch)
		return batch->touched & page_bit(page) ? batch->touched : batch->load;
	return WHOLE_WINDOW;
}

static int load_on_demand(struct pager_client *client, const struct fault *fault, struct error *err)
{
	struct load load = { .client = client, .demanded = true, .missed = true, .needed = true };
	const struct hot_batch *batch = batch_of(client, fault->page);
	struct job job = {
		.window = page_window(fault->page),
		.window_count = 1,
		.mask = neighbourhood(client, fault->page),
		.written =
			(fault->write ? page_bit(fault->page) : 0) | (batch ? batch->written : 0),
	};

	return load_windows(&load, &job, err);
}

/* Without UFFDIO_POISON, a bad page is still missing. */
static int refuse_if_unpoisoned(struct pager_client *client, const struct fault *fault,
				struct error *err)
{
	if (space_can_poison(&client->space) || !fault->mapped ||
	    (fault->minor && !client->config.extents) ||
	    !page_set_has(&client->space.bad, fault->page))
		return 0;
	if (client->config.fence)
		return fence_move(client->config.fence, fault->host_addr,
				  fault->huge ? HUGE_PAGE_BYTES : PAGE_BYTES, err);
	return fail(err, EHWPOISON,
		    "page %" PRIu64 " is bad, and poisoning it takes Linux 6.6 or later",
		    fault->page);
}

static void give_answer(struct pager_client *client, struct answer answer)
{
	struct counters *counters = &client->space.state->counters;

	counters->demand_faults++;
	latency_add(&counters->latency, monotonic_ns() - answer.arrival_ns);
	uffd_wake(&client->space.uffd, answer.host_addr, PAGE_BYTES);
}

void client_release_answers(struct pager_client *client)
{
	if (client->held_count)
		client_announce_hot_pages(client);
	while (client->held_count)
		give_answer(client, client->held[--client->held_count]);
}

/* Plans for what will be touched next. Returns whether it has held the answer back. */
static bool learn_from(struct pager_client *client, const struct fault *fault, struct answer answer)
{
	const struct hot_batch *batch = batch_of(client, fault->page);
	bool guesses =
		loads_windows(client) && !fault->huge && (!fault->minor || client->config.extents);
	bool held = false;

	pthread_mutex_lock(&client->pager->lock);
	if (client->config.record) {
		space_state_trace_page(client->space.state, fault->page, fault->write);
	} else if (guesses && !(batch && batch->touched & page_bit(fault->page))) {
		if (!batch)
			readahead_note_fault(&client->plan.readahead, page_window(fault->page));
		plan_note_miss(&client->plan);
		pager_requeue(client);
	} else if (guesses && client->held_count < MAX_HELD_ANSWERS &&
		   plan_note_catch(&client->plan, batch - client->plan.batches)) {
		client->held[client->held_count++] = answer;
		held = true;
	}
	pager_unlock_and_recruit(client->pager);
	if (held)
		pager_retry_soon(client);
	return held;
}

static int serve_fault(struct pager_client *client, const struct uffd_msg *message,
		       uint64_t arrival_ns, struct error *err)
{
	const struct pager_hooks *hooks = &client->config.hooks;
	uint64_t flags = message->arg.pagefault.flags, deadline_ns = 0;
	struct fault fault = {
		.host_addr = align_down(message->arg.pagefault.address, PAGE_BYTES),
		.write = flags & UFFD_PAGEFAULT_FLAG_WRITE,
		.minor = flags & UFFD_PAGEFAULT_FLAG_MINOR,
	};
	struct answer answer;

	/* Should the pipe be full, the writer waits until the protection is lifted anyway. */
	if (flags & UFFD_PAGEFAULT_FLAG_WP && client->config.write_fault_fd)
		return write(client->config.write_fault_fd, message, sizeof(*message)) < 0 &&
				       errno != EAGAIN ?
			       fail_errno(err, "cannot pass on a write fault") :
			       0;
	if (flags & UFFD_PAGEFAULT_FLAG_WP)
		return fail(
			err, ENOTSUP,
			"the userfaultfd reported a write-protection fault, which thaw does not handle for a client");
	while (space_answer(&client->space, &fault, err)) {
		if (!persist(client, &deadline_ns, err))
			return -1;
	}
	if ((fault.needs_loading && load_on_demand(client, &fault, err)) ||
	    refuse_if_unpoisoned(client, &fault, err))
		return -1;
	answer = (struct answer){ fault.host_addr, arrival_ns };
	if (fault.mapped && learn_from(client, &fault, answer))
		return 0;
	if (fault.mapped && batch_of(client, fault.page))
		client_announce_hot_pages(client);
	if (fault.mapped && client->config.record && hooks->recorded)
		hooks->recorded(hooks->context, fault.page,
				(pid_t)message->arg.pagefault.feat.ptid);
	give_answer(client, answer);
	return 0;
}

bool client_serve_faults(struct pager_client *client)
{
	uint64_t arrival_ns = monotonic_ns();
	bool put_off = false;
	struct error err;
	struct uffd_messages messages;

	if (read_messages(client, &messages, &err))
		client_handle_error(client, &err);
	for (size_t i = 0; i < messages.fault_count && !put_off && !client->stopped; i++) {
		if (!serve_fault(client, &messages.faults[i], arrival_ns, &err))
			continue;
		put_off = err.code == EAGAIN;
		if (put_off)
			client->owes_wake = true;
		client_handle_error(client, &err);
	}
	if (!put_off)
		client_pay_wake(client);
	return messages.more;
}

static void check(struct pager_client *client)
{
	if (uffd_probe(&client->space.uffd) == UFFD_OWNER_GONE)
		client->stopped = true;
	else
		client_serve_faults(client);
}

static void hint(struct pager *pager)
{
	struct page_source *source = pager_get_source(pager);

	if (source && source->ops->will_need_hot_set)
		source->ops->will_need_hot_set(source);
	page_source_put(source);
}

static bool prefetch(struct pager_client *client, const struct job *job)
{
	bool filling = job->kind == JOB_FILL;
	struct load load = { .client = client,
			     .missed = job->kind == JOB_READAHEAD,
			     .needed = filling,
			     .skip_zeros = filling };
	struct error err;
	int result;

	if (client->failed && !filling)
		return true;
	result = load_windows(&load, job, &err);
	if (job->kind != JOB_READAHEAD)
		client->space.state->counters.pages_prefetched += load.installed;
	/* A guess that could not be loaded is no failure. A fault will insist, if it was right. */
	if (result && (filling || err.code == EAGAIN || err.code == ESRCH))
		client_handle_error(client, &err);
	client_pay_wake(client);
	return !result;
}

bool client_run_job(struct pager_client *client, const struct job *job)
{
	if (job->kind == JOB_CHECK)
		check(client);
	else if (job->kind == JOB_HINT)
		hint(client->pager);
	else
		return prefetch(client, job);
	return true;
}

int pager_offer(struct pager_client *client, uint64_t window, uint64_t mask, bool wanted,
		const struct window_pages *pages, struct error *err)
{
	uint64_t installed = 0, now = wanted ? mask : mask & (pages->data | pages->bad);

	while (space_install(&client->space, window, now, 0, pages, &installed, err)) {
		if (!persist(client, &(uint64_t){ 0 }, err))
			return -1;
	}
	page_set_add(&client->space.loaded, window, mask);
	client->space.state->counters.pages_prefetched += wanted ? 0 : installed;
	client_pay_wake(client);
	return 0;
}
