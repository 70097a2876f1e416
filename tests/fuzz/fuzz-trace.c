/* A trace that is accepted makes a valid hot set, and is the same when it is written and read. */
#include <fcntl.h>

#include "snapshot-format/layout/hot.h"
#include "tests/fuzz/fuzz.h"

#define PAGE_COUNT 100001

static void write_and_read(const struct trace *trace)
{
	const char *path = file_with("", 0);
	struct output *output = output_from_fd(open(path, O_WRONLY), path, &fuzz_err);
	struct trace again;

	require(output && !trace_write(trace, output, &fuzz_err));
	output_close(output);
	require(!trace_read(&again, path, PAGE_COUNT, &fuzz_err));
	require(trace_length(&again) == trace_length(trace));
	for (size_t i = 0; i < trace_length(trace); i++)
		require(trace_entry(&again, i)->page == trace_entry(trace, i)->page &&
			trace_entry(&again, i)->written == trace_entry(trace, i)->written);
	trace_free(&again);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size_bytes)
{
	struct trace trace;
	struct hot_set hot;

	if (refused(trace_read(&trace, file_with(data, size_bytes), PAGE_COUNT, &fuzz_err)))
		return 0;
	require(!hot_set_build(&hot, &trace, 1, PAGE_COUNT, &fuzz_err));
	require(hot.batch_count && hot_set_is_valid(&hot, PAGE_COUNT));
	write_and_read(&trace);
	hot_set_free(&hot);
	trace_free(&trace);
	return 0;
}
