#include "tests/unit/paged.h"

#include <inttypes.h>
#include <signal.h>
#include <sys/mman.h>

static void on_loaded(void *context, const struct space_state *client)
{
	((struct paged *)context)->loaded_calls++;
}

static void on_damaged(void *context, const struct space_state *client, uint64_t page)
{
	((struct paged *)context)->damaged_calls++;
}

static void on_failed(void *context, const struct space_state *client, const struct error *err)
{
	((struct paged *)context)->failed_calls++;
}

void paged_map(struct paged *paged, uint64_t page_count)
{
	paged->page_count = page_count;
	must(paged->memory = sparse_allocate(page_count * PAGE_BYTES, &test_err));
	ok(uffd_open(&paged->uffd, paged->without_poison ? 0 : UFFD_FEATURE_POISON, &test_err));
	ok(uffd_register(&paged->uffd, paged->memory, page_count * PAGE_BYTES, &test_err));
}

void paged_start(struct paged *paged, struct page_source *source)
{
	struct client_config config;
	struct region whole;

	if (!paged->memory)
		paged_map(paged, source->page_count);
	whole = (struct region){ .host_addr = (uintptr_t)paged->memory,
				 .page_count = paged->page_count };
	config = paged->config;
	paged->fence = (struct fence)FENCE_INITIALIZER;
	config.fence = &paged->fence;
	config.hooks = (struct pager_hooks){
		.loaded = on_loaded, .damaged = on_damaged, .failed = on_failed, .context = paged
	};
	must(paged->pager = pager_create(source, &paged->hot, &test_err));
	must(paged->client = pager_attach(paged->pager, &paged->uffd, paged->regions ?: &whole,
					  paged->region_count ?: 1, &config, &test_err));
	paged->bad = space_state_pages(pager_client_state(paged->client), SET_BAD);
}

void paged_stop(struct paged *paged)
{
	pager_detach(paged->client);
	pager_destroy(paged->pager);
	uffd_close(&paged->uffd);
	sparse_free(paged->memory, paged->page_count * PAGE_BYTES);
	hot_set_free(&paged->hot);
}

bool is_resident(const void *page)
{
	unsigned char resident;

	ok(mincore((void *)page, PAGE_BYTES, &resident));
	return resident & 1;
}

static __thread sigjmp_buf recovery;

static void recover(int number)
{
	siglongjmp(recovery, number);
}

int signal_from_touching(const void *address)
{
	struct sigaction action = { .sa_handler = recover }, old_bus, old_segv;
	int number;

	sigaction(SIGBUS, &action, &old_bus);
	sigaction(SIGSEGV, &action, &old_segv);
	number = sigsetjmp(recovery, true);
	if (!number)
		(void)*(const volatile uint8_t *)address;
	sigaction(SIGBUS, &old_bus, NULL);
	sigaction(SIGSEGV, &old_segv, NULL);
	return number;
}

void assert_pages_match(const struct paged *paged, const struct image *image, uint64_t first_page,
			uint64_t end_page)
{
	for (uint64_t page = first_page; page < end_page; page++) {
		if (memcmp(paged_page(paged, page), image_page(image, page), PAGE_BYTES) != 0)
			fail_msg("page %" PRIu64 " has the wrong bytes", page);
	}
}

void assert_page_is_poisoned(struct paged *paged, uint64_t page)
{
	uint64_t epoch, host_addr;

	if (paged->uffd.features & UFFD_FEATURE_POISON) {
		assert_int_equal(signal_from_touching(paged_page(paged, page)), SIGBUS);
		return;
	}
	/* As a vCPU does it: the first try may move the fence, and then the second is sure. */
	assert_int_equal(signal_from_touching(paged_page(paged, page)), SIGSEGV);
	fence_explain(&paged->fence, 0, &host_addr);
	epoch = fence_epoch(&paged->fence);
	assert_int_equal(signal_from_touching(paged_page(paged, page)), SIGSEGV);
	assert_int_equal(fence_explain(&paged->fence, epoch, &host_addr), FENCE_HIT);
	assert_int_equal(host_addr, (uintptr_t)paged_page(paged, page));
}
