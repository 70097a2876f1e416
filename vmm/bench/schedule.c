/* Reads a file of arrival times: seconds, one on each line. */
#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#include "vmm/bench/bench.h"

#define MAX_FILE_BYTES (16 * MIB)
#define MAX_SPAN_S     86400

static char *read_text(const char *path, struct error *err)
{
	FILE *file = fopen(path, "re");
	char *text = file ? allocate(MAX_FILE_BYTES + 2, err) : NULL;
	size_t size_bytes = text ? fread(text, 1, MAX_FILE_BYTES + 1, file) : 0;
	int result = text ? 0 : -1;

	if (!file || ferror(file))
		result = fail_errno(err, "cannot read %s", path);
	else if (size_bytes > MAX_FILE_BYTES)
		result = fail(err, E2BIG, "%s is over 16 MiB; use a part of it", path);
	if (file)
		fclose(file);
	if (!result)
		text[size_bytes = text_to_plain((uint8_t *)text, size_bytes)] = '\0';
	if (!result && strlen(text) != size_bytes)
		result = fail(err, EINVAL, "%s is not text; give a time in seconds on each line",
			      path);
	if (result)
		free(text);
	return result ? NULL : text;
}

/* Returns 1 with a time, or 0 for a line with none. The first may be a heading. */
static int parse_line(char *line, bool is_first, double *seconds)
{
	char *end;

	/* A spreadsheet's #N/A or #DIV/0! is a time that is missing, and no comment. */
	if (*line == '#' && line[1] &&
	    !line[1 + strspn(line + 1, "ABCDEFGHIJKLMNOPQRSTUVWXYZ/0!?")])
		return -1;
	line[strcspn(line, "#")] = '\0';
	line += strspn(line, " \t\r\"");
	if (!*line || (is_first && isalpha((unsigned char)*line)))
		return 0;
	*seconds = strtod(line, &end);
	return end > line && *seconds >= 0 && *seconds < 1e12 && !end[strspn(end, " \t\r\",;")] ?
		       1 :
		       -1;
}

static int parse(char *text, const char *path, double *times, unsigned int limit, struct error *err)
{
	unsigned int count = 0;

	if (!strncmp(text, "\xef\xbb\xbf", 3))
		text += 3;
	for (size_t number = 1; text; number++) {
		int found = parse_line(strsep(&text, "\n"), number == 1, &times[count]);

		if (found < 0)
			return fail(err, EINVAL,
				    "%s, line %zu: expected just a time in seconds, such as 1.25",
				    path, number);
		if ((count += found) > limit)
			return fail(err, E2BIG, "%s has over %u times; use a part of it", path,
				    limit);
	}
	qsort(times, count, sizeof(*times), by_value);
	if (!count)
		return fail(err, EINVAL, "%s has no times; give one in seconds on each line", path);
	if (times[count - 1] - *times > MAX_SPAN_S)
		return fail(err, ERANGE, "the times in %s span over a day; give them in seconds",
			    path);
	return (int)count;
}

int schedule_read(const char *path, unsigned int limit, uint64_t **due_ns, unsigned int *count,
		  struct error *err)
{
	char *text = read_text(path, err);
	double *times = text ? allocate((limit + 1) * sizeof(*times), err) : NULL;
	int found = times ? parse(text, path, times, limit, err) : -1;

	*due_ns = found < 0 ? NULL : allocate(found * sizeof(**due_ns), err);
	for (*count = 0; *due_ns && *count < (unsigned int)found; ++*count)
		(*due_ns)[*count] = (uint64_t)((times[*count] - *times) * NS_PER_S);
	free(times);
	free(text);
	return *due_ns ? 0 : -1;
}
