/* Gets a guest ready to be saved for good. */
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "vmm/agent/agent.h"

#define REPORTING_ORDER "/sys/module/page_reporting/parameters/page_reporting_order"

/* More than a CPU keeps for itself, so that some pages reach the allocator and start a report. */
#define STIR_BYTES (4 << 20)

static void free_some_pages(void)
{
	void *pages = mmap(NULL, STIR_BYTES, PROT_READ | PROT_WRITE,
			   MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE, -1, 0);

	if (pages != MAP_FAILED)
		munmap(pages, STIR_BYTES);
}

/*
 * Linux reports only blocks of 2 MiB, which is right for a guest at work. Compaction joins what is
 * free, and hands back the pages that each CPU had set aside. Heaps get no huge pages, since
 * those save no faults and make the snapshot larger.
 */
bool settle(bool begin)
{
	static char usual_order[16];
	int fd;

	if (!begin) {
		write_setting(REPORTING_ORDER, usual_order);
		return !mknod(SETTLED_FILE, S_IFREG, 0);
	}
	fd = open(REPORTING_ORDER, O_RDONLY | O_CLOEXEC);
	if (read(fd, usual_order, sizeof(usual_order) - 1) > 0)
		write_setting(REPORTING_ORDER, "0");
	close(fd);
	sync();
	free_some_pages();
	write_setting("/proc/sys/vm/compact_memory", "1");
	return true;
}
