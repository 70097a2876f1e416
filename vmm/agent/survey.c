/* Tells `thaw build` which of the running programs will draw fresh random values in a clone. */
#include <stdlib.h>
#include <string.h>

#include "vmm/agent/agent.h"

#define MAX_GROUPS_OF_PROGRAMS 48

/* Go's linker puts its note in the first page of a file. */
#define GO_NOTE_WITHIN_BYTES 4096
#define GO_NOTE		     "\4\0\0\0Go\0\0"

#define WARNING "warning: not made safe:"

struct kind {
	const char *heading, *name, *remark;
};

enum {
	PYTHON,
	NODE,
	WAITER,
	SEEDED_PYTHON,
	OPENSSL,
	UNREACHED_PYTHON,
	UNREACHED_NODE,
	JAVA,
	GO,
	OTHER,
};

static const struct kind kinds[] = {
	[PYTHON] = { "made safe:", "Python, ", "" },
	[NODE] = { "made safe:", "Node.js, ", "" },
	[WAITER] = { "told of each wake:", "", "" },
	[SEEDED_PYTHON] = { "made safe in part:", "Python, ",
			    ": a generator that it seeded with a text or a short number repeats in every clone" },
	[OPENSSL] = { "made safe in part:", "",
		      ": its OpenSSL is, but any generator of its own repeats in every clone" },
	[UNREACHED_PYTHON] = { WARNING, "Python, ",
			       ": its random numbers repeat in every clone; it needs Python 3.7 with threads, no -S, and no --no-reseed" },
	[UNREACHED_NODE] = { WARNING, "Node.js, ",
			     ": its random numbers, keys and UUIDs repeat in every clone; it needs addons, the NODE_OPTIONS that it is given, and no --permission or --no-reseed" },
	[JAVA] = { WARNING, "Java, ",
		   ": Random, Math.random and ThreadLocalRandom repeat in every clone; use new SecureRandom() or UUID, which do not" },
	[GO] = { WARNING, "Go, ",
		 ": math/rand and math/rand/v2 repeat in every clone; use crypto/rand, which does not" },
	[OTHER] = { WARNING, "",
		    ": any generator that it has repeats in every clone; have it use getrandom, or wait for the wake" },
};

/* These only wait for others. */
static const char *const bystanders[] = { "sh",	  "ash",       "dash",	"bash", "tini",
					  "tail", "dumb-init", "sleep", "su" };

struct group {
	char name[32];
	int kind, count;
};

struct tally {
	struct group groups[MAX_GROUPS_OF_PROGRAMS];
	int group_count, left_out;
};

static bool maps(pid_t pid, const char *part_of_path)
{
	char line[4096];
	bool found = false;
	FILE *file;

	snprintf(line, sizeof(line), "/proc/%d/maps", pid);
	file = fopen(line, "re");
	if (!file)
		return false;
	while (!found && fgets(line, sizeof(line), file))
		found = strstr(line, part_of_path);
	fclose(file);
	return found;
}

static bool is_go(pid_t pid)
{
	char start[GO_NOTE_WITHIN_BYTES + 1];

	return memmem(start, read_about(pid, "exe", start, sizeof(start)), GO_NOTE,
		      sizeof(GO_NOTE) - 1);
}

static int classify(pid_t pid)
{
	static const int waiting_kinds[] = { [WAITS_ITSELF] = WAITER,
					     [WAITS_AS_NODE] = NODE,
					     [WAITS_AS_PYTHON] = PYTHON,
					     [WAITS_AS_SEEDED_PYTHON] = SEEDED_PYTHON };
	enum waiting waiting = waiters_find(pid);

	if (waiting)
		return waiting_kinds[waiting];
	if (maps(pid, "/bin/python") || maps(pid, "/libpython"))
		return UNREACHED_PYTHON;
	if (maps(pid, "/bin/node\n") || maps(pid, "/libnode."))
		return UNREACHED_NODE;
	if (maps(pid, "/libjvm.so"))
		return JAVA;
	if (is_go(pid))
		return GO;
	return maps(pid, RUNTIMES_FOLDER "/openssl.so") ? OPENSSL : OTHER;
}

static void count_program(pid_t pid, void *context)
{
	struct tally *tally = context;
	struct group seen = { .kind = classify(pid) }, *group = tally->groups;

	read_about(pid, "comm", seen.name, sizeof(seen.name));
	seen.name[strcspn(seen.name, "\n")] = '\0';
	for (size_t i = 0; seen.kind == OTHER && i < COUNT(bystanders); i++) {
		if (!strcmp(seen.name, bystanders[i]))
			return;
	}
	while (group < tally->groups + tally->group_count &&
	       (group->kind != seen.kind || strcmp(group->name, seen.name) != 0))
		group++;
	if (group == tally->groups + COUNT(tally->groups)) {
		tally->left_out++;
		return;
	}
	if (group == tally->groups + tally->group_count)
		tally->groups[tally->group_count++] = seen;
	group->count++;
}

static void describe(FILE *out, const struct tally *tally)
{
	for (int kind = 0; kind < (int)COUNT(kinds); kind++) {
		for (const struct group *group = tally->groups;
		     group < tally->groups + tally->group_count; group++) {
			if (group->kind == kind)
				fprintf(out, "%s %s (%s%d process%s)%s\n", kinds[kind].heading,
					group->name, kinds[kind].name, group->count,
					group->count > 1 ? "es" : "", kinds[kind].remark);
		}
	}
	if (tally->left_out)
		fprintf(out, "warning: %d more processes are not listed\n", tally->left_out);
}

bool survey(int connection)
{
	struct tally tally = { 0 };
	size_t size_bytes;
	char *text;
	FILE *out = open_memstream(&text, &size_bytes);
	bool sent;

	if (!out)
		return false;
	waiters_before_save();
	for_each_program(count_program, &tally);
	describe(out, &tally);
	hooks_warn(out);
	sent = !fclose(out) && message_send(connection, AGENT_STDOUT, text, size_bytes);
	free(text);
	return sent;
}
