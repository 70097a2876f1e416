/* Describes the host that an experiment runs on. */
#include <lz4.h>
#include <stdlib.h>
#include <string.h>
#include <sys/utsname.h>
#include <time.h>
#include <unistd.h>
#include <zstd.h>

#include "snapshot-format/base/version.h"
#include "vmm/bench/bench.h"

const char *bench_time_label(void)
{
	return getenv("THAW_LAB") ? "emulated" : NULL;
}

/* Adds what stands between two marks, in the first line of a file that starts with `label`. */
static void add_from_file(json_object *host, const char *key, const char *path, const char *label,
			  const char *before, const char *after)
{
	FILE *file = fopen(path, "re");
	char line[256], *text = NULL;

	while (file && !text && fgets(line, sizeof(line), file)) {
		if (!strncmp(line, label, strlen(label)))
			text = strstr(line, before);
	}
	if (text) {
		text += strlen(before);
		text[strcspn(text, after)] = '\0';
	}
	json_add_text(host, key, text ?: "unknown");
	if (file)
		fclose(file);
}

json_object *bench_describe_host(void)
{
	json_object *host = json_object_new_object(), *versions;
	struct utsname system = { 0 };
	time_t now = time(NULL);
	char date[32];

	uname(&system);
	strftime(date, sizeof(date), "%FT%TZ", gmtime_r(&now, &(struct tm){ 0 }));
	json_add_text(host, "date", date);
	add_from_file(host, "cpu", "/proc/cpuinfo", "model name", ": ", "\n");
	json_add_count(host, "cpus", usable_cpus());
	json_add_count(host, "memory_bytes", sysconf(_SC_PHYS_PAGES) * PAGE_BYTES);
	json_add_text(host, "kernel", system.release);
	add_from_file(host, "transparent_huge_pages", "/sys/kernel/mm/transparent_hugepage/enabled",
		      "", "[", "]");
	versions = json_add_object(host, "versions");
	json_add_text(versions, "thaw", THAW_VERSION);
	json_add_text(versions, "lz4", LZ4_versionString());
	json_add_text(versions, "zstd", ZSTD_versionString());
	return host;
}
