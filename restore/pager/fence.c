#include "restore/pager/fence.h"

#include <sys/mman.h>

static int protect(uint64_t host_addr, uint64_t page_bytes, int access, struct error *err)
{
	if (host_addr && mprotect((void *)host_addr, page_bytes, access))
		return fail_errno(err, "cannot fence off a bad page");
	return 0;
}

int fence_move(struct fence *fence, uint64_t host_addr, uint64_t page_bytes, struct error *err)
{
	int result = 0;

	pthread_mutex_lock(&fence->lock);
	if (fence->host_addr != host_addr) {
		result = protect(fence->host_addr, page_bytes, PROT_READ | PROT_WRITE, err);
		if (!result)
			result = protect(host_addr, page_bytes, PROT_NONE, err);
		fence->host_addr = host_addr;
		fence->epoch++;
	}
	pthread_mutex_unlock(&fence->lock);
	return result;
}

void fence_lift(struct fence *fence, uint64_t host_addr, uint64_t size_bytes, uint64_t page_bytes)
{
	struct error ignored;

	pthread_mutex_lock(&fence->lock);
	if (fence->host_addr - host_addr < size_bytes &&
	    !protect(fence->host_addr, page_bytes, PROT_READ | PROT_WRITE, &ignored)) {
		fence->host_addr = 0;
		fence->epoch++;
	}
	pthread_mutex_unlock(&fence->lock);
}

enum fence_verdict fence_explain(struct fence *fence, uint64_t epoch, uint64_t *host_addr)
{
	enum fence_verdict verdict = FENCE_MOVED;

	pthread_mutex_lock(&fence->lock);
	*host_addr = fence->host_addr;
	if (fence->epoch == epoch)
		verdict = fence->host_addr ? FENCE_HIT : FENCE_UNRELATED;
	pthread_mutex_unlock(&fence->lock);
	return verdict;
}
