/* A pool's statistics in Prometheus's text format. docs/operating.md lists them. */
#include <inttypes.h>

#include "vmm/pool/internal.h"

static void describe(FILE *out, const char *name, const char *type, const char *help)
{
	fprintf(out, "# HELP thaw_%s %s\n# TYPE thaw_%s %s\n", name, help, name, type);
}

static void print_value(FILE *out, const char *name, const char *type, uint64_t value,
			const char *help)
{
	describe(out, name, type, help);
	fprintf(out, "thaw_%s %" PRIu64 "\n", name, value);
}

static void print_timing(FILE *out, const char *name, const struct timing *timing, const char *help)
{
	describe(out, name, "histogram", help);
	for (size_t i = 0; i < TIMING_BUCKETS; i++)
		fprintf(out, "thaw_%s_bucket{le=\"%g\"} %" PRIu64 "\n", name,
			timing_limits_us[i] / 1e6, timing->at_most[i]);
	fprintf(out, "thaw_%s_bucket{le=\"+Inf\"} %" PRIu64 "\n", name, timing->count);
	fprintf(out, "thaw_%s_sum %.9f\n", name, (double)timing->sum_ns / NS_PER_S);
	fprintf(out, "thaw_%s_count %" PRIu64 "\n", name, timing->count);
}

static void print_requests(const struct pool *pool, FILE *out)
{
	const struct pool_stats *stats = &pool->stats;

	describe(out, "requests_total", "counter",
		 "Requests that needed a guest, by how they ended.");
	for (size_t i = 0; i < VERDICTS; i++)
		fprintf(out, "thaw_requests_total{outcome=\"%s\"} %" PRIu64 "\n", verdict_names[i],
			stats->requests[i]);
	describe(out, "http_responses_total", "counter",
		 "HTTP responses, by the class of their status.");
	for (unsigned int digit = 1; digit <= 5; digit++)
		fprintf(out, "thaw_http_responses_total{code=\"%uxx\"} %" PRIu64 "\n", digit,
			stats->responses[digit]);
	print_value(out, "requests_queued", "gauge", pool->queued,
		    "Requests that are waiting for a guest.");
	print_timing(out, "request_wait_seconds", &stats->waits,
		     "From a request's arrival until it had a guest.");
	print_timing(out, "request_duration_seconds", &stats->durations,
		     "From a request's arrival until its guest had answered.");
	print_value(out, "second_level_faults_total", "counter", stats->fault_count,
		    "Faults that KVM took during requests.");
}

static void print_guests(const struct pool *pool, FILE *out)
{
	const struct pool_stats *stats = &pool->stats;

	describe(out, "guests", "gauge", "Guests, by what they are doing.");
	for (size_t i = 0; i < SHOWN_PHASES; i++) {
		struct shown_phase phase = pool_show_phase(pool, i);

		fprintf(out, "thaw_guests{phase=\"%s\"} %u\n", phase.name, phase.count);
	}
	print_value(out, "guests_started_total", "counter", stats->started,
		    "Guests that have been started.");
	print_value(out, "guests_lost_total", "counter", stats->lost, "Guests that have failed.");
	print_timing(out, "guest_start_seconds", &stats->starts,
		     "From a guest's start until it was ready.");
	print_timing(out, "guest_rewind_seconds", &stats->rewinds,
		     "From the start of a rewind until the guest was ready.");
}

void pool_print_metrics(const struct pool *pool, unsigned int connection_count, FILE *out)
{
	print_requests(pool, out);
	print_guests(pool, out);
	print_value(out, "http_connections", "gauge", connection_count,
		    "Connections that are open for HTTP or the metrics.");
	print_value(out, "reloads_total", "counter", pool->stats.reloads,
		    "Reloads that have changed the snapshot.");
	print_value(out, "reload_failures_total", "counter", pool->stats.failed_reloads,
		    "Reloads that have failed.");
	print_value(out, "log_lines_lost_total", "counter",
		    pool->console_log.lost_lines + pool->own_access_log.lost_lines,
		    "Lines that a log did not take.");
}
