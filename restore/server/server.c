/* The supervisor. */
#include "restore/server/server.h"

#include <dirent.h>
#include <sched.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "restore/server/acceptor.h"
#include "restore/server/worker.h"
#include "restore/share/anonymous.h"

/* A worker that fails by itself this often, each time soon after it started, always will. */
#define MAX_QUICK_FAILURES 5
#define QUICK_NS	   NS_PER_S

enum {
	ENTRY_SIGNAL,
	ENTRY_BELL,
	ENTRY_ACCEPTOR
};

struct supervisor {
	const struct server_config *config;
	struct page_source *source;
	struct table table;
	struct acceptor acceptor;
	int signal_fd;
	pid_t worker; /* 0 once it has finished */
	uint64_t worker_start_ns;
	unsigned int restarts, quick_failures;
	bool stopped_listening;
	struct pollfd entries[ENTRY_ACCEPTOR + ACCEPTOR_POLL_ENTRIES];
};

/* As fork(), but for CLONE_FILES. With one thread, the C library has no lock to mend. */
static int start_worker(struct supervisor *supervisor, struct error *err)
{
	pid_t self = getpid();

	supervisor->worker = syscall(SYS_clone, CLONE_FILES | SIGCHLD, NULL, NULL, NULL, 0);
	if (supervisor->worker < 0)
		return fail_errno(err, "cannot start the worker process");
	if (!supervisor->worker)
		worker_run(supervisor->config, supervisor->source, &supervisor->table,
			   supervisor->signal_fd, self);
	supervisor->worker_start_ns = monotonic_ns();
	return 0;
}

/*
 * What a dead worker had open is still open, since the descriptors are ours too. It may have died
 * before it could tell us their numbers, but its pager's are of kinds that we hardly use.
 */
static void close_leftovers(const struct table *table)
{
	static const char *const kinds[] = { "anon_inode:[eventpoll]", "anon_inode:[eventfd]",
					     "anon_inode:[timerfd]" };
	DIR *folder = opendir("/proc/self/fd");
	const struct dirent *entry;

	while (folder && (entry = readdir(folder))) {
		char target[32] = "";
		uint64_t fd;

		if (!parse_number(entry->d_name, &fd) || (int)fd == table->worker_bell ||
		    (int)fd == table->supervisor_bell ||
		    readlinkat(dirfd(folder), entry->d_name, target, sizeof(target) - 1) < 0)
			continue;
		for (size_t i = 0; i < ARRAY_SIZE(kinds); i++) {
			if (!strcmp(target, kinds[i]))
				close((int)fd);
		}
	}
	if (folder)
		closedir(folder);
}

static int on_worker_exit(struct supervisor *supervisor, int status, struct error *err)
{
	bool killed = WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL;

	close_leftovers(&supervisor->table);
	supervisor->worker = 0;
	if (!status)
		return 0;
	if (killed || monotonic_ns() - supervisor->worker_start_ns > QUICK_NS)
		supervisor->quick_failures = 0;
	else if (++supervisor->quick_failures == MAX_QUICK_FAILURES)
		return fail(err, EIO,
			    "the worker process keeps failing, so its clients are killed");
	supervisor->config->hooks.log("the worker process ended (%s); starting another",
				      WIFSIGNALED(status) ? strsignal(WTERMSIG(status)) :
							    "it failed");
	supervisor->restarts++;
	return start_worker(supervisor, err);
}

static int take_signals(struct supervisor *supervisor, struct error *err)
{
	struct signalfd_siginfo info;
	int status;

	while (read(supervisor->signal_fd, &info, sizeof(info)) > 0) {
		if (info.ssi_signo != SIGCHLD)
			supervisor->table.shared->draining = true;
	}
	return waitpid(supervisor->worker, &status, WNOHANG) > 0 ?
		       on_worker_exit(supervisor, status, err) :
		       0;
}

static void report(struct supervisor *supervisor)
{
	const struct server_hooks *hooks = &supervisor->config->hooks;

	hooks->report(hooks->context, supervisor->table.shared->bytes_read, supervisor->restarts);
}

/* The userfaultfd is closed last: its number, and so its slot, may be used again at once. */
static bool bury_ended(struct supervisor *supervisor)
{
	const struct server_hooks *hooks = &supervisor->config->hooks;
	struct table *table = &supervisor->table;
	struct error err;
	bool any = false;

	for_each_slot(fd, table, SLOT_ENDED) {
		struct space_state *state = table_map(table, fd, &err);

		if (state)
			hooks->client_ended(hooks->context, state);
		table_unmap(table, state);
		close_if_open(table->shared->slots[fd].pidfd);
		close_if_open(table->shared->slots[fd].socket);
		table_clear(table, fd);
		close(fd);
		any = true;
	}
	return any;
}

/* A client that has connected is counting on us, even if it has not been accepted. */
static void wind_down(struct supervisor *supervisor)
{
	const struct server_hooks *hooks = &supervisor->config->hooks;
	struct shared *shared = supervisor->table.shared;

	if (!supervisor->stopped_listening) {
		supervisor->stopped_listening = true;
		hooks->stop_listening(hooks->context);
		shutdown(supervisor->config->listen_fd, SHUT_RD);
	}
	acceptor_accept(&supervisor->acceptor);
	shared->closed =
		supervisor->acceptor.backlog_empty && !supervisor->acceptor.new_client_count;
	if (supervisor->acceptor.backlog_empty)
		supervisor->acceptor.paused_until_ns = UINT64_MAX;
	eventfd_write(supervisor->table.worker_bell, 1);
}

static int supervise(struct supervisor *supervisor, struct error *err)
{
	struct pollfd *entries = supervisor->entries;
	struct shared *shared = supervisor->table.shared;

	entries[ENTRY_SIGNAL] = (struct pollfd){ supervisor->signal_fd, POLLIN, 0 };
	entries[ENTRY_BELL] = (struct pollfd){ supervisor->table.supervisor_bell, POLLIN, 0 };
	while (supervisor->worker) {
		int timeout_ms;
		size_t count = ENTRY_ACCEPTOR + acceptor_prepare_poll(&supervisor->acceptor,
								      entries + ENTRY_ACCEPTOR,
								      &timeout_ms);
		eventfd_t rings;

		if (poll(entries, count, timeout_ms) < 0 && errno != EINTR)
			return fail_errno(err, "cannot wait for clients");
		acceptor_read_handshakes(&supervisor->acceptor, entries + ENTRY_ACCEPTOR);
		if (entries[ENTRY_SIGNAL].revents && take_signals(supervisor, err))
			return -1;
		eventfd_read(supervisor->table.supervisor_bell, &rings);
		if (bury_ended(supervisor))
			report(supervisor);
		if (shared->draining && !shared->closed)
			wind_down(supervisor);
	}
	report(supervisor);
	return 0;
}

static void kill_everyone(struct supervisor *supervisor, const struct error *why)
{
	struct table *table = &supervisor->table;

	if (supervisor->worker > 0)
		kill(supervisor->worker, SIGKILL);
	acceptor_clear(&supervisor->acceptor, why);
	for_each_slot(fd, table, SLOT_WAITING)
		kill_client(table->shared->slots[fd].pidfd);
	for_each_slot(fd, table, SLOT_SERVED)
		kill_client(table->shared->slots[fd].pidfd);
}

/* A SIGHUP that we were started to ignore, as by nohup, stays ignored. */
static sigset_t wanted_signals(void)
{
	struct sigaction hangup;
	sigset_t set;

	sigemptyset(&set);
	sigaddset(&set, SIGCHLD);
	sigaddset(&set, SIGINT);
	sigaddset(&set, SIGTERM);
	if (!sigaction(SIGHUP, NULL, &hangup) && hangup.sa_handler != SIG_IGN)
		sigaddset(&set, SIGHUP);
	return set;
}

void server_block_signals(void)
{
	sigset_t set = wanted_signals();

	sigprocmask(SIG_BLOCK, &set, NULL);
}

/* The table has a slot for each descriptor, so the limit must be no higher than its size. */
static int prepare_process(struct supervisor *supervisor, struct error *err)
{
	sigset_t set = wanted_signals();
	struct rlimit limit;

	getrlimit(RLIMIT_NOFILE, &limit);
	limit.rlim_cur = limit.rlim_max = MIN(limit.rlim_max, MAX_DESCRIPTORS);
	signal(SIGCHLD, SIG_DFL);
	signal(SIGPIPE, SIG_IGN);
	supervisor->signal_fd = signalfd(-1, &set, SFD_CLOEXEC | SFD_NONBLOCK);
	if (supervisor->signal_fd < 0 || setrlimit(RLIMIT_NOFILE, &limit))
		return fail_errno(err, "cannot set the server up");
	return 0;
}

static struct page_source *open_cache(const struct server_config *config, struct error *err)
{
	struct cache_file *file;

	if (config->in_memory)
		return page_source_get(config->source);
	file = cache_file_anonymous(config->cache_bytes, err);
	return file ? cache_open(config->source, file, err) : NULL;
}

int server_run(const struct server_config *config, struct error *err)
{
	struct supervisor *supervisor = allocate(sizeof(*supervisor), err);
	int result = -1;

	if (!supervisor)
		return -1;
	supervisor->config = supervisor->acceptor.config = config;
	supervisor->acceptor.table = &supervisor->table;
	supervisor->signal_fd = -1;
	if (!table_init(&supervisor->table, config->source->page_count, err) &&
	    !prepare_process(supervisor, err))
		supervisor->source = open_cache(config, err);
	if (supervisor->source) {
		result = start_worker(supervisor, err);
		if (!result)
			result = supervise(supervisor, err);
		if (result)
			kill_everyone(supervisor, err);
	}
	page_source_put(supervisor->source);
	close_if_open(supervisor->signal_fd);
	table_free(&supervisor->table);
	free(supervisor);
	return result;
}
