#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "vmm/cli/control.h"
#include "vmm/host/names.h"

/* One that is loading its memory, or has been stopped by a signal, must not hold the list up. */
#define PATIENCE_MS 5000

static const char help[] =
	"Usage: thaw ps [--json]\n"
	"\n"
	"Lists your guests and pools that have a --name, one on each line. Memory that several of\n"
	"them share is divided among those.\n"
	"\n"
	"  --json   print an array of objects\n"
	"\n"
	"Example:\n"
	"  thaw ps\n";

static FILE *open_about(pid_t pid, const char *file)
{
	char path[64];

	snprintf(path, sizeof(path), "/proc/%d/task/%d/%s", pid, pid, file);
	return fopen(path, "re");
}

static uint64_t proportional_bytes(pid_t pid)
{
	static const char label[] = "Pss:";
	FILE *file = open_about(pid, "smaps_rollup");
	uint64_t size_kib = 0;
	char line[256];

	if (!file)
		return 0;
	while (!size_kib && fgets(line, sizeof(line), file))
		size_kib = strncmp(line, label, strlen(label)) ?
				   0 :
				   strtoull(line + strlen(label), NULL, 10);
	fclose(file);
	return size_kib * KIB;
}

/* A pool's guests are its children. */
static uint64_t memory_bytes(pid_t pid)
{
	uint64_t size_bytes = proportional_bytes(pid);
	FILE *children = open_about(pid, "children");
	char word[16];

	if (!children)
		return size_bytes;
	while (fscanf(children, "%15s", word) == 1)
		size_bytes += proportional_bytes((pid_t)strtol(word, NULL, 10));
	fclose(children);
	return size_bytes;
}

static void add_foreign_text(json_object *row, const char *key, const char *text)
{
	char plain[PATH_MAX] = "", copy[UTF8_ROOM(PATH_MAX)];

	for (size_t i = 0; i + 1 < sizeof(plain) && text[i]; i++)
		plain[i] = iscntrl((unsigned char)text[i]) ? '?' : text[i];
	text_to_utf8(copy, plain);
	json_add_text(row, key, copy);
}

static void describe(json_object *row, const struct name_entry *entry)
{
	json_object *status = NULL, *stats = NULL, *ports;
	struct qmp_client client;
	struct error ignored;
	struct name name;

	if (!name_prepare(&name, entry->text, &ignored) &&
	    !qmp_connect_briefly(&client, name.socket, PATIENCE_MS, &ignored)) {
		if (!qmp_call(&client, "query-status", NULL, &status, &ignored))
			qmp_call(&client, "thaw-query-stats", NULL, &stats, &ignored);
		qmp_disconnect(&client);
	}
	ports = json_member(stats, "published");
	json_add_text(row, "name", entry->text);
	json_add_text(row, "kind", json_member(stats, "guests") ? "pool" : "guest");
	add_foreign_text(row, "state", status ? json_text_of(status, "status") : "unreachable");
	json_add_count(row, "pid", entry->pid);
	json_add_count(row, "age_s", MAX(time(NULL) - entry->start, 0));
	json_add_count(row, "memory_bytes", memory_bytes(entry->pid));
	add_foreign_text(row, "origin", json_get_text(stats, "snapshot") ?: entry->origin);
	json_object_object_add(row, "ports",
			       ports ? json_object_get(ports) : json_object_new_array());
	json_add_text(row, "socket", name.socket);
	json_object_put(status);
	json_object_put(stats);
}

static void print_age(uint64_t age_s)
{
	static const struct {
		unsigned int seconds;
		char letter;
	} units[] = { { 86400, 'd' }, { 3600, 'h' }, { 60, 'm' }, { 1, 's' } };
	size_t i = 0;

	while (units[i].seconds > 1 && age_s < UINT64_C(2) * units[i].seconds)
		i++;
	printf(" %4" PRIu64 "%c", age_s / units[i].seconds, units[i].letter);
}

static void print_row(json_object *row, int name_width)
{
	json_object *ports = json_member(row, "ports");
	int width = 0;

	printf("%-*s %-5s %-8s", name_width, json_text_of(row, "name"), json_text_of(row, "kind"),
	       json_text_of(row, "state"));
	print_age(json_get_count(row, "age_s"));
	printf(" %10s ", format_size(json_get_count(row, "memory_bytes")).text);
	for (size_t i = 0; i < json_length(ports); i++) {
		json_object *port = json_object_array_get_idx(ports, i);

		width += printf("%s%" PRIu64, i ? "," : "", json_get_count(port, "port"));
		if (json_get_count(port, "guest_port"))
			width += printf(":%" PRIu64, json_get_count(port, "guest_port"));
	}
	printf("%-*s %s\n", MAX(11 - width, 0), width ? "" : "-", json_text_of(row, "origin"));
}

static void print_table(json_object *rows)
{
	int width = strlen("NAME");

	for (size_t i = 0; i < json_length(rows); i++)
		width = MAX(width,
			    (int)strlen(json_text_of(json_object_array_get_idx(rows, i), "name")));
	printf("%-*s KIND  STATE      AGE     MEMORY PORTS       ORIGIN\n", width, "NAME");
	for (size_t i = 0; i < json_length(rows); i++)
		print_row(json_object_array_get_idx(rows, i), width);
}

static int run(const struct command *command, int argc, char **argv)
{
	bool json = false;
	const struct argument table[] = { { "json", .flag = &json }, { 0 } };
	int status = cli_parse(command, argc, argv, table);
	struct buffer entries = { 0 };
	json_object *rows;
	struct error err;

	if (status != CLI_GO_ON)
		return status;
	if (names_list(&entries, &err)) {
		buffer_free(&entries);
		return report_error(&err);
	}
	rows = json_object_new_array();
	for (size_t i = 0; i < entries.size_bytes / sizeof(struct name_entry); i++)
		describe(json_append_object(rows), (const struct name_entry *)entries.data + i);
	if (json)
		puts(json_pretty(rows));
	else
		print_table(rows);
	json_object_put(rows);
	buffer_free(&entries);
	return EXIT_SUCCESS;
}

const struct command ps_command = { "ps", "list the guests and pools that have names", help, run };
