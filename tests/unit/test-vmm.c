/* The parts of the VMM that need no KVM. */
#include <fcntl.h>
#include <unistd.h>

#include "tests/unit/support.h"
#include "vmm/cli/cli.h"
#include "vmm/host/console.h"
#include "vmm/host/socket.h"
#include "vmm/machine/records.h"
#include "vmm/machine/x86/cpuid.h"
#include "vmm/machine/x86/features.h"
#include "vmm/machine/x86/flaws.h"
#include "vmm/machine/x86/levels.h"

static void sizes_are_read_as_people_write_them(void **state)
{
	static const char *const same[] = { "1536M",	  "1536m",	 "1536MiB", "1536mb",
					    "1536 M",	  "1.5G",	 "1.50gib", "1572864K",
					    "1610612736", "1610612736B", "1536M\r" };
	static const char *const wrong[] = { "",     "M",      "-1G", "1e3M", "0x10M", "inf",
					     "1,5G", "1.5.1G", "5X",  "5MM",  " 5M" };
	uint64_t size_bytes;

	for (size_t i = 0; i < ARRAY_SIZE(same); i++) {
		assert_true(parse_size(same[i], &size_bytes));
		assert_int_equal(size_bytes, 1536 * MIB);
	}
	for (size_t i = 0; i < ARRAY_SIZE(wrong); i++)
		assert_false(parse_size(wrong[i], &size_bytes));
	assert_true(parse_size("99999999999999999999T", &size_bytes));
	assert_true(size_bytes > 1024 * GIB);
}

/* Returns the position at which the text was found, having checked that it was only once. */
static size_t watch(const char *text, const char *printed)
{
	struct console console;
	size_t found = 0;

	console_init(&console, -1, text);
	for (size_t i = 0; printed[i]; i++) {
		if (console_put(&console, printed[i], &test_err)) {
			assert_int_equal(found, 0);
			found = i + 1;
		}
	}
	console_free(&console);
	return found;
}

static void the_watched_text_is_found_once_after_false_starts_and_across_line_ends(void **state)
{
	assert_int_equal(watch("aab", "aaaabaab"), 5);
	assert_int_equal(watch("ok\ngo", "ok\r\ngo"), 6);
	assert_int_equal(watch("ok\r\n", "ok\n"), 3);
	assert_int_equal(watch("a.*", "abc a.*"), 7);
	assert_int_equal(watch("READY", "ready READ"), 0);
}

static void state_records_come_back_by_name_and_none_may_be_left_over(void **state)
{
	static struct saved_state saved;
	struct buffer bytes = { 0 };

	ok(state_put(&bytes, "one", 0, "abc", 3, &test_err));
	ok(state_put(&bytes, "one", 1, "defg", 4, &test_err));
	ok(state_parse(&saved, &bytes, &test_err));
	assert_memory_equal(state_get(&saved, "one", 1, 4, &test_err), "defg", 4);
	assert_null(state_get(&saved, "one", 0, 4, &test_err));
	assert_null(state_get(&saved, "two", 0, 3, &test_err));
	assert_int_equal(state_check_all_used(&saved, &test_err), -1);
	assert_error_says("'one', which this thaw does not know");
	assert_non_null(state_get(&saved, "one", 0, 3, &test_err));
	ok(state_check_all_used(&saved, &test_err));

	for (size_t size = bytes.size_bytes; --size;) {
		struct buffer cut = { bytes.data, size, 0 };

		assert_int_equal(state_parse(&saved, &cut, &test_err), size == 32 ? 0 : -1);
	}
	buffer_free(&bytes);
}

static void missing_cpu_features_are_named(void **state)
{
	static struct cpuid saved = { .count = 2, .entries[1] = { .function = 7, .ebx = 1 << 5 } },
			    host;

	host = saved;
	host.entries[1].ebx |= 1 << 8;
	ok(cpuid_check_features(&saved, &host, &test_err));

	saved.entries[1].ebx |= 1 << 16 | 1 << 22 | 1U << 31;
	assert_int_equal(cpuid_check_features(&saved, &host, &test_err), -1);
	assert_error_says("lacks: avx512f, CPUID 0x7.0 EBX bit 22, avx512vl;");

	host.entries[0].ebx++;
	assert_int_equal(cpuid_check_features(&saved, &host, &test_err), -1);
	assert_error_says("another vendor");
}

static void a_table_is_of_the_lowest_level_that_has_all_its_features(void **state)
{
	static struct cpuid cpuid = {
		.count = 2, .entries = { { .function = 1, .ecx = 1 << 20 }, { .function = 7 } }
	};

	assert_int_equal(cpuid_level(&cpuid), CPU_V2);
	cpuid.entries[1].ebx |= 1 << 5; /* avx2 */
	assert_int_equal(cpuid_level(&cpuid), CPU_V3);
	cpuid.entries[1].ebx |= 1 << 16; /* avx512f */
	assert_int_equal(cpuid_level(&cpuid), CPU_V4);
	cpuid.entries[1].ebx |= 1 << 29; /* sha_ni */
	assert_int_equal(cpuid_level(&cpuid), CPU_HOST);
}

static void a_descriptor_that_is_closed_in_the_background_does_close(void **state)
{
	int ends[2];
	char byte;

	ok(pipe2(ends, O_NONBLOCK));
	close_in_background(ends[1]);
	wait_until(!read(ends[0], &byte, 1));
	close(ends[0]);
}

static const char *flaw_after_move(uint32_t vendor, uint32_t from, uint32_t to)
{
	static struct cpuid guest = { .count = 2, .entries[1].function = LEAF_FEATURES }, host;

	guest.entries[0].ebx = vendor;
	host = guest;
	guest.entries[1].eax = from;
	host.entries[1].eax = to;
	return flaws_find_unguarded(&guest, &host);
}

static void a_flaw_of_the_new_host_that_the_old_model_lacks_is_named(void **state)
{
	const uint32_t intel = 0x756e6547, haswell = 0x306f2, skylake = 0x50654, icelake = 0x606a6;
	const uint32_t amd = 0x68747541, piledriver = 0x600f20, zen2 = 0x830f10, zen3 = 0xa00f11;

	assert_string_equal(flaw_after_move(intel, haswell, skylake), "Retbleed");
	assert_string_equal(flaw_after_move(intel, icelake, skylake), "Retbleed");
	assert_null(flaw_after_move(intel, skylake, haswell));
	assert_null(flaw_after_move(intel, haswell, icelake));
	assert_string_equal(flaw_after_move(amd, zen3, zen2), "Retbleed");
	assert_non_null(strstr(flaw_after_move(amd, piledriver, zen2), "Return Stack"));
	assert_null(flaw_after_move(amd, zen2, zen3));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(sizes_are_read_as_people_write_them),
		cmocka_unit_test(
			the_watched_text_is_found_once_after_false_starts_and_across_line_ends),
		cmocka_unit_test(state_records_come_back_by_name_and_none_may_be_left_over),
		cmocka_unit_test(missing_cpu_features_are_named),
		cmocka_unit_test(a_flaw_of_the_new_host_that_the_old_model_lacks_is_named),
		cmocka_unit_test(a_table_is_of_the_lowest_level_that_has_all_its_features),
		cmocka_unit_test(a_descriptor_that_is_closed_in_the_background_does_close),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
