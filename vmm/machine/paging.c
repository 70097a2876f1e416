#include "vmm/machine/paging.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "vmm/machine/machine.h"

static int read_at(int fd, void *data, size_t size_bytes, off_t offset, struct error *err)
{
	if (pread(fd, data, size_bytes, offset) != (ssize_t)size_bytes)
		return fail_errno(err, "cannot read KVM's statistics");
	return 0;
}

/* The file describes itself, and each kernel has its own list. */
static int find_statistic(int fd, const char *name, off_t *offset, struct error *err)
{
	struct kvm_stats_header header;
	size_t entry_bytes;
	uint8_t *entries;
	int result;

	if (read_at(fd, &header, sizeof(header), 0, err))
		return -1;
	entry_bytes = sizeof(struct kvm_stats_desc) + header.name_size;
	entries = allocate(header.num_desc * entry_bytes, err);
	if (!entries)
		return -1;
	result = read_at(fd, entries, header.num_desc * entry_bytes, header.desc_offset, err);
	*offset = 0;
	for (size_t i = 0; !result && i < header.num_desc; i++) {
		const struct kvm_stats_desc *entry = (const void *)(entries + i * entry_bytes);

		if (!strcmp(entry->name, name))
			*offset = header.data_offset + entry->offset;
	}
	free(entries);
	if (!result && !*offset)
		return fail(err, ENOTSUP, "KVM here does not count %s", name);
	return result;
}

static int add_statistic(int fd, const char *name, uint64_t unit, uint64_t *sum, struct error *err)
{
	uint64_t value;
	off_t offset;

	if (find_statistic(fd, name, &offset, err) ||
	    read_at(fd, &value, sizeof(value), offset, err))
		return -1;
	*sum += value * unit;
	return 0;
}

static int add_mappings(int fd, struct paging *paging, struct error *err)
{
	if (add_statistic(fd, "pages_1g", GIB, &paging->huge_bytes, err) ||
	    add_statistic(fd, "pages_2m", HUGE_PAGE_BYTES, &paging->huge_bytes, err))
		return -1;
	paging->mapped_bytes = paging->huge_bytes;
	return add_statistic(fd, "pages_4k", PAGE_BYTES, &paging->mapped_bytes, err);
}

int paging_read(const struct machine *machine, struct paging *paging, struct error *err)
{
	int fd, result;

	*paging = (struct paging){ 0 };
	for (unsigned int i = 0; i < machine->created_vcpus; i++) {
		if (add_statistic(machine->vcpus[i].stats_fd, "pf_taken", 1, &paging->faults, err))
			return -1;
	}
	fd = kvm_call(machine->vm_fd, KVM_GET_STATS_FD, 0, err);
	if (fd < 0)
		return -1;
	result = add_mappings(fd, paging, err);
	close(fd);
	return result;
}

bool machine_is_idle(const struct machine *machine)
{
	uint64_t asleep = 0;
	struct error ignored;

	for (unsigned int i = 0; i < machine->created_vcpus; i++)
		add_statistic(machine->vcpus[i].stats_fd, "blocking", 1, &asleep, &ignored);
	return asleep == machine->created_vcpus;
}
