#include "restore/server/table.h"

#include <fcntl.h>
#include <signal.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

int table_init(struct table *table, uint64_t page_count, struct error *err)
{
	*table = (struct table){
		.shared = shared_allocate(sizeof(struct shared), err),
		.states_fd = memfd_create("thaw-states", MFD_CLOEXEC),
		.space_state_bytes = space_state_bytes(page_count),
		.worker_bell = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK),
		.supervisor_bell = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK),
	};
	if (!table->shared || table->worker_bell < 0 || table->supervisor_bell < 0 ||
	    table->states_fd < 0 ||
	    ftruncate(table->states_fd, MAX_DESCRIPTORS * table->space_state_bytes))
		return fail_errno(err, "cannot make the table of clients");
	return 0;
}

void table_free(struct table *table)
{
	sparse_free(table->shared, sizeof(struct shared));
	close_if_open(table->states_fd);
	close_if_open(table->worker_bell);
	close_if_open(table->supervisor_bell);
}

struct space_state *table_map(const struct table *table, int uffd, struct error *err)
{
	void *state = mmap(NULL, table->space_state_bytes, PROT_READ | PROT_WRITE, MAP_SHARED,
			   table->states_fd, uffd * table->space_state_bytes);

	if (state != MAP_FAILED)
		return state;
	error_set_errno(err, "cannot map the state of a client");
	return NULL;
}

void table_unmap(const struct table *table, struct space_state *state)
{
	sparse_free(state, table->space_state_bytes);
}

struct space_state *table_claim(struct table *table, int uffd, pid_t pid, int pidfd, int socket,
				struct error *err)
{
	struct shared *shared = table->shared;
	struct slot *slot = &shared->slots[uffd];
	int limit = shared->slot_limit;

	while (limit <= uffd &&
	       !atomic_compare_exchange_weak(&shared->slot_limit, &limit, uffd + 1))
		continue;
	slot->pid = pid;
	slot->pidfd = pidfd;
	slot->socket = socket;
	return table_map(table, uffd, err);
}

void table_clear(struct table *table, int uffd)
{
	fallocate(table->states_fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
		  uffd * table->space_state_bytes, table->space_state_bytes);
	table->shared->slots[uffd].state = SLOT_EMPTY;
}

bool kill_client(int pidfd)
{
	return pidfd >= 0 && !syscall(SYS_pidfd_send_signal, pidfd, SIGKILL, NULL, 0);
}
