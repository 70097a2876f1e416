/* The commands that a clone runs before it gets any input. */
#include <dirent.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "vmm/agent/agent.h"
#include "vmm/agent/process.h"

#define SHELL		 "/bin/sh"
#define SHELL_CHARACTERS "|&;<>()$`\\\"'*?[#~\n"

#define MENDED_HOOK	HOME_FOLDER "/hook"
#define BYTE_ORDER_MARK "\xef\xbb\xbf"

/* Fixed before the first thread starts. */
static char **image_options;

void hooks_prepare(void)
{
	image_options = read_texts(HOME_FOLDER "/options");
}

static void announce(int connection, const char *name)
{
	char step[256];

	snprintf(step, sizeof(step), "the wake hook '%.200s'", name);
	message_send(connection, AGENT_STEP, step, strlen(step));
}

/* For an image that has no shell. */
static uint8_t run_words(int connection, const char *command)
{
	char *copy = strdup(command), **words = calloc(strlen(command) / 2 + 2, sizeof(*words));
	uint8_t status = STATUS_CANNOT_RUN;
	char *rest = copy;

	if (copy && words) {
		for (char **word = words; (*word = strtok_r(rest, " \t", &rest));)
			word++;
		status = *words ? command_run_hook(connection, words) : 0;
	}
	free(words);
	free(copy);
	return status;
}

static uint8_t run_command(int connection, char *command)
{
	announce(connection, command);
	if (access(SHELL, X_OK) && !strpbrk(command, SHELL_CHARACTERS))
		return run_words(connection, command);
	return command_run_hook(connection, (char *[]){ SHELL, "-c", command, NULL });
}

/* Returns the file, at the start of its "#!", or NULL if it is no script. */
static FILE *open_script(const char *path, bool *is_from_windows)
{
	FILE *file = fopen(path, "re");
	char line[256] = "";
	long start;

	if (!file)
		return NULL;
	start = fgets(line, sizeof(line), file) && !strncmp(line, BYTE_ORDER_MARK, 3) ? 3 : 0;
	*is_from_windows = start || strstr(line, "\r\n");
	if (!strncmp(line + start, "#!", 2) && !fseek(file, start, SEEK_SET))
		return file;
	fclose(file);
	return NULL;
}

/* The kernel takes a byte order mark and a CR as they stand, so such a script runs as a copy. */
static char *mend(char *path)
{
	bool is_from_windows = false;
	FILE *script = open_script(path, &is_from_windows), *copy;

	if (!script)
		return path;
	copy = is_from_windows ? fopen(MENDED_HOOK, "we") : NULL;
	for (int c, last = EOF; copy && ((c = getc(script)) != EOF || last != EOF); last = c) {
		if (last != EOF && (last != '\r' || c != '\n'))
			putc(last, copy);
	}
	fclose(script);
	return copy && !fclose(copy) && !chmod(MENDED_HOOK, 0755) ? MENDED_HOOK : path;
}

static int is_named_as_hook(const struct dirent *entry)
{
	return *entry->d_name != '.' && entry->d_name[strlen(entry->d_name) - 1] != '~';
}

/* Visits the files in the order of their names, until that gives a status other than 0. */
static uint8_t for_each_file(uint8_t (*visit)(char *path, bool is_executable, void *context),
			     void *context)
{
	struct dirent **entries = NULL;
	int count = scandir(HOOK_FOLDER, &entries, is_named_as_hook, alphasort);
	char path[sizeof(HOOK_FOLDER) + NAME_MAX + 1];
	uint8_t status = 0;
	struct stat file;

	for (int i = 0; i < count; i++) {
		snprintf(path, sizeof(path), HOOK_FOLDER "/%s", entries[i]->d_name);
		/* A link that leads nowhere was meant to be run. */
		if (stat(path, &file))
			file.st_mode = S_IFREG | S_IXUSR;
		if (!status && S_ISREG(file.st_mode))
			status = visit(path, file.st_mode & (S_IXUSR | S_IXGRP | S_IXOTH), context);
		free(entries[i]);
	}
	free(entries);
	return status;
}

static uint8_t run_file(char *path, bool is_executable, void *context)
{
	int connection = *(int *)context;

	if (!is_executable)
		return 0;
	announce(connection, path);
	return command_run_hook(connection, (char *[]){ mend(path), NULL });
}

uint8_t hooks_run(int connection)
{
	uint8_t status = 0;

	for (char **option = image_options; !status && option && *option; option++) {
		if (**option == AGENT_OPTION_HOOK)
			status = run_command(connection, *option + 1);
	}
	return status ?: for_each_file(run_file, &connection);
}

static uint8_t warn_of_file(char *path, bool is_executable, void *context)
{
	FILE *script = is_executable ? NULL : open_script(path, &(bool){ false });

	if (script) {
		fprintf(context,
			"warning: %s is not executable, so no clone runs it; use chmod +x\n", path);
		fclose(script);
	}
	return 0;
}

void hooks_warn(FILE *out)
{
	for_each_file(warn_of_file, out);
}
