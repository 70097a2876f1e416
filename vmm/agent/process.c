#include "vmm/agent/process.h"

#include <err.h>
#include <errno.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "vmm/agent/agent.h"
#include "vmm/agent/protocol.h"

#define PATH "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin:/app"

/* Fixed before the agent starts. */
static const char *default_user;
static bool home_is_given, term_is_given;

/* It is replaced whole, and an old list is not freed, since another thread may be reading it. */
static char **_Atomic clone_variables;

char **split_texts(char *texts, size_t size_bytes)
{
	size_t count = 0;
	char **list;

	for (size_t i = 0; i < size_bytes; i++)
		count += !texts[i];
	list = count ? calloc(count + 1, sizeof(*list)) : NULL;
	for (size_t i = 0; list && i < count; i++, texts += strlen(texts) + 1)
		list[i] = texts;
	return list;
}

char **read_texts(const char *path)
{
	FILE *file = fopen(path, "re");
	char *texts, **list = NULL;
	struct stat status;

	if (!file)
		return NULL;
	texts = fstat(fileno(file), &status) ? NULL : malloc(status.st_size + 1);
	if (texts)
		list = split_texts(texts, fread(texts, 1, status.st_size, file));
	if (!list)
		free(texts);
	fclose(file);
	return list; /* NOLINT(clang-analyzer-unix.Malloc): the list points to the texts */
}

static void enter_making(char *folder)
{
	for (char *slash = folder; *slash && (slash = strchr(slash + 1, '/'));) {
		*slash = '\0';
		mkdir(folder, 0755);
		*slash = '/';
	}
	mkdir(folder, 0755);
	if (chdir(folder))
		warn("cannot enter the image's WORKDIR, %s", folder);
}

/* The kernel gives these two a value of its own, unless its command line has another. */
static void set_aside_unless_given(const char *name, const char *kernels)
{
	if (!strcmp(getenv(name) ?: "", kernels))
		unsetenv(name);
}

/*
 * The file has the options that every command would need. The kernel's command line overrides it.
 */
void process_load_defaults(void)
{
	char **options = read_texts(HOME_FOLDER "/options");
	static struct user root;

	set_aside_unless_given("HOME", "/");
	set_aside_unless_given("TERM", "linux");
	for (char **option = options; option && *option; option++) {
		char *text = *option + 1, *equals = strchr(text, '=');

		if (**option == AGENT_OPTION_USER) {
			default_user = text;
		} else if (**option == AGENT_OPTION_FOLDER) {
			enter_making(text);
		} else if (**option == AGENT_OPTION_VARIABLE && equals) {
			*equals = '\0';
			setenv(text, equals + 1, false);
		}
	}
	free(options);
	home_is_given = getenv("HOME");
	term_is_given = getenv("TERM");
	if (!home_is_given && !user_find(&root, "0"))
		putenv(root.home);
	setenv("TERM", "linux", false);
	setenv("PATH", PATH, false);
}

bool process_load_variables(void)
{
	clone_variables = read_texts(VARIABLES_FILE);
	return clone_variables;
}

/* Returns where a variable is, or else the end of the list. */
static char **find_variable(char **environment, const char *name)
{
	size_t length = strcspn(name, "=") + 1;

	while (*environment && strncmp(*environment, name, length) != 0)
		environment++;
	return environment;
}

static size_t count_texts(char *const *list)
{
	size_t count = 0;

	while (list && list[count])
		count++;
	return count;
}

bool process_fail(struct process *process, const char *action, const char *object)
{
	process->status = STATUS_CANNOT_RUN;
	process->action = action;
	process->object = object;
	process->reason = strerrordesc_np(errno);
	return false;
}

void process_explain(const struct process *process, char *text, size_t room_bytes)
{
	snprintf(text, room_bytes, "thaw: cannot %s '%.4096s' in the guest: %s\n", process->action,
		 process->object, process->reason);
}

static void set_variables(struct process *process, char *const *options)
{
	static const char node[] = "NODE_OPTIONS=";

	for (; options && *options; options++) {
		char *variable = *options + 1;

		if (**options != AGENT_OPTION_VARIABLE)
			continue;
		if (!strncmp(variable, node, strlen(node))) {
			char *extended = runtimes_node_options(variable + strlen(node));

			*find_variable(process->environment, node) = extended ?: variable;
			free(process->node_options);
			process->node_options = extended;
		} else {
			*find_variable(process->environment, variable) = variable;
		}
	}
}

void process_free(struct process *process)
{
	free(process->environment);
	free(process->node_options);
}

bool process_prepare(struct process *process)
{
	size_t count = count_texts(environ), more = count_texts(process->options);
	char **given = clone_variables;
	char **environment = calloc(count + count_texts(given) + more + 3, sizeof(*environment));
	const char *lack;

	if (!environment)
		return process_fail(process, "run", *process->words);
	process->environment = memcpy(environment, environ, count * sizeof(*environ));
	process->user_text = default_user;
	for (size_t i = 0; i < more; i++) {
		if (*process->options[i] == AGENT_OPTION_USER)
			process->user_text = process->options[i] + 1;
		else if (*process->options[i] == AGENT_OPTION_FOLDER)
			process->folder = process->options[i] + 1;
	}
	if (process->user_text && (lack = user_find(&process->user, process->user_text))) {
		process_fail(process, "be", process->user_text);
		process->reason = lack;
		return false;
	}
	if (process->user_text && !home_is_given)
		*find_variable(environment, "HOME=") = process->user.home;
	if (process->has_terminal && !term_is_given)
		*find_variable(environment, "TERM=") = "TERM=xterm";
	set_variables(process, given);
	set_variables(process, process->options);
	return true;
}

/* The C library's own calls would change every thread of the agent's too. */
static bool become(const struct user *user)
{
	/* So that it can open /dev/stdout. */
	for (int fd = 0; fd <= STDERR_FILENO; fd++) {
		if (fchown(fd, user->uid, -1))
			return false;
	}
	return !syscall(SYS_setgroups, user->group_count, user->groups) &&
	       !syscall(SYS_setgid, user->gid) && !syscall(SYS_setuid, user->uid);
}

/* execvpe() would search our own PATH, and not the program's. */
static void search_and_exec(const struct process *process)
{
	const char *variable = *find_variable(process->environment, "PATH=");
	const char *folder = variable ? variable + strlen("PATH=") : PATH, *end;
	char path[PATH_MAX];
	int code = ENOENT;

	if (strchr(*process->words, '/') || !**process->words) {
		execvpe(*process->words, process->words, process->environment);
		return;
	}
	do {
		end = strchrnul(folder, ':');
		snprintf(path, sizeof(path), "%s%.*s/%s", end == folder ? "." : "",
			 (int)(end - folder), folder, *process->words);
		execvpe(path, process->words, process->environment);
		code = errno == ENOENT || errno == ENOTDIR ? code : errno;
		folder = end + 1;
	} while (*end);
	errno = code;
}

void process_exec(struct process *process)
{
	if (process->folder && chdir(process->folder)) {
		process_fail(process, "enter the folder", process->folder);
	} else if (process->user_text && !become(&process->user)) {
		process_fail(process, "be", process->user_text);
	} else {
		search_and_exec(process);
		process_fail(process, "run", *process->words);
		process->status = errno == ENOENT ? STATUS_NOT_FOUND : STATUS_CANNOT_RUN;
	}
}
