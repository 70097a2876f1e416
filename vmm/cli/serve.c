#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "restore/server/server.h"
#include "restore/share/share.h"
#include "snapshot-format/pages/raw.h"
#include "vmm/cli/cli.h"
#include "vmm/core/stats.h"
#include "vmm/host/sandbox/sandbox.h"
#include "vmm/host/socket.h"

static const char help[] =
	"Usage: thaw serve SNAPSHOT --socket PATH [OPTION...]\n"
	"\n"
	"Serves the memory of any number of Firecrackers, or of other programs that send it a\n"
	"userfaultfd. SNAPSHOT may also be a raw memory file. On SIGTERM or Ctrl-C it finishes loading\n"
	"its clients, and exits.\n"
	"\n"
	"  --socket PATH       where clients connect\n"
	"  --socket-mode MODE  who may, in octal (default 600); a client can read all of SNAPSHOT\n"
	"  --prefetch WHAT     hot (the default), all or none, as for 'thaw restore'\n"
	"  --cache SIZE        how much of SNAPSHOT to keep checked and ready (default 1G)\n"
	"  --private           keep that even if 'thaw cache --fill' has filled the shared cache\n"
	"  --raw               SNAPSHOT is a raw memory file, whatever it looks like\n" HELP_CHAIN
	"  --record TRACE      write the pages that clients touch, for 'thaw pack --trace'\n"
	"  --stats FILE        write statistics as JSON, each time that a client ends\n" HELP_NO_SECCOMP
	"\n"
	"Example:\n"
	"  thaw serve memory.thaw --socket /run/thaw/uffd.sock\n";

struct service {
	const char *path, *socket, *record, *stats;
	struct chain_arguments ancestry;
	bool raw, private, no_seccomp;
	mode_t mode;
	struct listener listener;
	struct hot_set hot;
	bool failed;

	/* Over the clients that have ended. */
	uint64_t clients;
	struct counters counters;
	struct page_set traced;
	struct trace trace;
	struct {
		uint64_t start_ns, hot_loaded_ns, all_loaded_ns, end_ns;
	} last;
};

static void note_failure(struct service *service, const struct error *err)
{
	report_error(err);
	service->failed = true;
}

static void stop_listening(void *context)
{
	struct service *service = context;

	listener_unlink(&service->listener);
}

static void on_client_ended(void *context, struct space_state *state)
{
	struct service *service = context;
	struct error err;

	service->clients++;
	counters_add(&service->counters, &state->counters);
	service->last.start_ns = state->start_ns;
	service->last.hot_loaded_ns = state->hot_loaded_ns;
	service->last.all_loaded_ns = state->all_loaded_ns;
	service->last.end_ns = monotonic_ns();
	if (service->record &&
	    space_state_copy_trace(state, &service->trace, &service->traced, &err))
		note_failure(service, &err);
}

static json_object *gather_stats(const struct service *service, uint64_t bytes_read,
				 unsigned int restarts)
{
	json_object *stats = json_object_new_object(), *times;

	json_add_count(stats, "clients", service->clients);
	json_add_count(stats, "worker_restarts", restarts);
	stats_add_counters(stats, &service->counters, bytes_read);
	times = json_add_object(stats, "time_ms");
	stats_add_moment(times, "hot_set_loaded", service->last.start_ns,
			 service->last.hot_loaded_ns);
	stats_add_moment(times, "all_loaded", service->last.start_ns, service->last.all_loaded_ns);
	stats_add_moment(times, "total", service->last.start_ns, service->last.end_ns);
	return stats;
}

/* The trace goes first, so that whoever waits for the statistics finds it too. */
static void write_reports(void *context, uint64_t bytes_read, unsigned int restarts)
{
	struct service *service = context;
	struct output *output;
	struct error err;

	/* With nothing to tell, an older trace is better kept. */
	if (service->record && (trace_length(&service->trace) || access(service->record, F_OK))) {
		output = output_create(service->record, &err);
		if (!output || trace_write(&service->trace, output, &err))
			note_failure(service, &err);
		output_close(output);
	}
	if (service->stats) {
		output = output_create(service->stats, &err);
		if (!output ||
		    stats_write(gather_stats(service, bytes_read, restarts), output, &err))
			note_failure(service, &err);
		output_close(output);
	}
}

/* Finds out now, and not when the first client ends, whether a report can be written. */
static int check_output(const struct service *service, const char *path,
			const struct snapshot *snapshot, struct error *err)
{
	struct output *output;

	if (!path)
		return 0;
	if (output_check_distinct(path, service->path, "the file that is being served", err) ||
	    output_check_distinct(path, service->socket, "the server's socket", err) ||
	    snapshot_check_output(snapshot, path, err))
		return -1;
	output = output_is_stream(path) ? NULL : output_create(path, err);
	output_close(output);
	return output || output_is_stream(path) ? 0 : -1;
}

static int open_source(struct service *service, struct page_source **source, struct error *err)
{
	struct byte_source *bytes = bytes_open(service->path, err);
	struct chain_options chain = cli_chain(&service->ancestry);
	struct snapshot *snapshot = NULL;

	if (!bytes)
		return -1;
	if (!chain.pin.is_set && !bytes->pin.is_set &&
	    (service->raw || !snapshot_is_recognised(bytes)))
		*source = raw_open_bytes(bytes, err);
	else if ((snapshot = snapshot_open_bytes(bytes, &chain, err)))
		*source = &snapshot->pages;
	report_download(snapshot);
	if (!*source || (snapshot && snapshot_read_hot_set(snapshot, &service->hot, err)) ||
	    output_check_distinct(service->record, service->stats, "the file for --stats", err) ||
	    check_output(service, service->record, snapshot, err))
		return -1;
	return check_output(service, service->stats, snapshot, err);
}

static int use_filled_cache(struct server_config *config, struct error *err)
{
	struct share *share;

	if (share_find(config->source, &share, err))
		return -1;
	if (share) {
		page_source_put(config->source);
		config->source = &share->pages;
		config->in_memory = share->filled;
	}
	return 0;
}

static int serve(struct service *service, struct server_config config, struct error *err)
{
	bool opened = !open_source(service, &config.source, err) &&
		      (service->private || !use_filled_cache(&config, err));
	int result = -1;

	server_block_signals();
	if (opened && !page_set_init(&service->traced, config.source->page_count, err) &&
	    !listener_open(&service->listener, service->socket, service->mode, err)) {
		config.hot = &service->hot;
		config.listen_fd = service->listener.fd;
		config.hooks = (struct server_hooks){ report, stop_listening, on_client_ended,
						      write_reports, service };
		if (service->no_seccomp || !sandbox_enter(&server_filter, err)) {
			report("serving %s on %s%s", config.source->name, service->socket,
			       config.in_memory ? ", from the filled cache" : "");
			result = server_run(&config, err);
		}
		listener_unlink(&service->listener);
		close(service->listener.fd);
	}
	page_source_put(config.source);
	page_set_free(&service->traced);
	trace_free(&service->trace);
	hot_set_free(&service->hot);
	return result;
}

static bool parse_mode(const char *text, mode_t *mode)
{
	char *end;
	unsigned long value = strtoul(text, &end, 8);

	*mode = value;
	return !*end && strlen(text) >= 3 && value <= 0777;
}

static int run(const struct command *command, int argc, char **argv)
{
	const char *prefetch = NULL, *mode = NULL, *cache = NULL;
	struct service service = { .mode = SOCKET_PRIVATE };
	const struct argument table[] = {
		{ "SNAPSHOT", .text = &service.path },
		{ "socket", .text = &service.socket, .required = true },
		{ "socket-mode", .text = &mode },
		{ "prefetch", .text = &prefetch },
		{ "cache", .text = &cache },
		CHAIN_ARGUMENTS(service.ancestry),
		{ "private", .flag = &service.private },
		{ "raw", .flag = &service.raw },
		{ "no-seccomp", .flag = &service.no_seccomp },
		{ "record", .text = &service.record },
		{ "stats", .text = &service.stats },
		{ 0 },
	};
	int status = cli_parse(command, argc, argv, table);
	struct server_config config = { .record = service.record, .cache_bytes = GIB };
	struct error err;

	if (status == CLI_GO_ON)
		status = cli_parse_prefetch(command, prefetch, false, config.record,
					    &config.prefetch);
	if (status != CLI_GO_ON)
		return status;
	if (mode && !parse_mode(mode, &service.mode))
		return cli_usage_error(
			command, "--socket-mode takes an octal mode such as 660, not '%s'", mode);
	if (cache && !parse_size(cache, &config.cache_bytes))
		return cli_usage_error(command, "--cache takes a size such as 512M, not '%s'",
				       cache);
	if (serve(&service, config, &err))
		note_failure(&service, &err);
	return service.failed ? EXIT_FAILURE : EXIT_SUCCESS;
}

const struct command serve_command = { "serve", "serve a snapshot's pages to other VMMs", help,
				       run };
