/*
 * Runs as thaw is built: has libseccomp compile the rules, and prints the filters as C. To load the
 * library and compile them at each start would take longer than the rest of a restore.
 */
#include <fnmatch.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "vmm/host/sandbox/policy/rules.h"
#include "vmm/host/sandbox/sandbox.h"

/* The kernel runs a new filter once for each system call that there is, so a list would be slow. */
#define BINARY_TREE 2

static int add_rules(scmp_filter_ctx filter, const struct rule *rule)
{
	int result = 0;

	for (; !result && rule->call != END_OF_RULES; rule++) {
		struct scmp_arg_cmp condition =
			rule->mask == UINT64_MAX ?
				SCMP_CMP(rule->argument, SCMP_CMP_EQ, rule->value) :
				SCMP_CMP(rule->argument, SCMP_CMP_MASKED_EQ, rule->mask,
					 rule->value);

		result = seccomp_rule_add_array(
			filter, rule->refusal ? SCMP_ACT_ERRNO(rule->refusal) : SCMP_ACT_ALLOW,
			rule->call, rule->mask != 0, &condition);
	}
	return result;
}

static int print_code(const char *name, FILE *file)
{
	struct sock_filter step;
	unsigned int count = 0;

	rewind(file);
	printf("\nstatic struct sock_filter %s_code[] = {\n", name);
	for (; fread(&step, sizeof(step), 1, file); count++)
		printf("\t{ %#x, %u, %u, %#x },\n", step.code, step.jt, step.jf, step.k);
	printf("};\nconst struct sock_fprog %s_filter = { %u, %s_code };\n", name, count, name);
	return count && count <= SANDBOX_MAX_INSTRUCTIONS ? 0 : -E2BIG;
}

static bool print_filter(const char *name, const struct rule *own_rules, bool is_whole,
			 bool sanitized)
{
	scmp_filter_ctx filter = seccomp_init(is_whole ? SCMP_ACT_TRAP : SCMP_ACT_ALLOW);
	FILE *file = tmpfile();
	int result = filter && file ? 0 : -errno;

	if (!result)
		result = seccomp_attr_set(filter, SCMP_FLTATR_ACT_BADARCH, SCMP_ACT_TRAP);
	if (!result)
		result = seccomp_attr_set(filter, SCMP_FLTATR_CTL_OPTIMIZE, BINARY_TREE);
	if (!result && is_whole)
		result = add_rules(filter, common_rules);
	if (!result)
		result = add_rules(filter, own_rules);
	if (!result && sanitized)
		result = add_rules(filter, sanitizer_rules);
	if (!result)
		result = seccomp_export_bpf(filter, fileno(file));
	if (!result)
		result = print_code(name, file);
	if (result)
		fprintf(stderr, "cannot compile the %s filter: %s\n", name, strerror(-result));
	if (file)
		fclose(file);
	seccomp_release(filter);
	return !result;
}

/* The arguments are the compiler's flags for the build that the filters are for. */
int main(int argc, char **argv)
{
	bool sanitized = false;

	for (int i = 1; i < argc; i++)
		sanitized |= !fnmatch("-fsanitize=*address*", argv[i], 0) ||
			     !fnmatch("-fsanitize=*thread*", argv[i], 0);
	puts("#include \"vmm/host/sandbox/sandbox.h\"");
	return print_filter("machine", machine_rules, true, sanitized) &&
			       print_filter("server", server_rules, true, sanitized) &&
			       print_filter("worker", worker_rules, false, false) &&
			       print_filter("offline", offline_rules, false, false) &&
			       !fflush(stdout) ?
		       EXIT_SUCCESS :
		       EXIT_FAILURE;
}
