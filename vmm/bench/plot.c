/* Plots, through gnuplot. No text of the user's goes in its script: it draws to standard output. */
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>
#include <sys/mman.h>
#include <unistd.h>

#include "vmm/bench/bench.h"

#define MAX_PICTURE_BYTES GIB

static FILE *begin_script(const char *path, struct error *err)
{
	const char *ending = strrchr(path, '.') ?: "";
	bool png = !strcasecmp(ending, ".png");
	FILE *script;

	if (!png && strcasecmp(ending, ".svg") != 0) {
		error_set(err, EINVAL, "a plot is SVG or PNG, so end %s with .svg or .png", path);
		return NULL;
	}
	script = fdopen(memfd_create("script", MFD_CLOEXEC), "w");
	if (!script) {
		error_set_errno(err, "cannot write a script for gnuplot");
		return NULL;
	}
	fprintf(script, "set terminal %s size 900,480 noenhanced background 'white'\n",
		png ? "pngcairo" : "svg");
	fputs("set border 3\nset tics nomirror\nset grid ytics\n", script);
	return script;
}

static int run_gnuplot(int script_fd, int picture_fd, struct error *err)
{
	if (!run_filter((char *[]){ "gnuplot", NULL }, script_fd, picture_fd, MAX_PICTURE_BYTES,
			err))
		return 0;
	if (err->code == ENOENT)
		error_set(
			err, ENOENT,
			"plots need gnuplot; install it, as with 'sudo apt-get install gnuplot-nox'");
	return -1;
}

/* Closes the script. With no output, the picture is thrown away. */
static int draw(FILE *script, struct output *output, struct error *err)
{
	int picture = memfd_create("picture", MFD_CLOEXEC), result;
	char piece[16 * KIB];
	ssize_t size_bytes;

	if (picture < 0 || fflush(script) || lseek(fileno(script), 0, SEEK_SET))
		result = fail_errno(err, "cannot write a script for gnuplot");
	else
		result = run_gnuplot(fileno(script), picture, err);
	while (!result && output &&
	       (size_bytes = pread(picture, piece, sizeof(piece), output_size(output))) > 0)
		result = output_write(output, piece, size_bytes, err);
	fclose(script);
	close_if_open(picture);
	return result || !output ? result : output_commit(output, err);
}

static int draw_to(FILE *script, const char *path, bool keep, struct error *err)
{
	struct output *output = output_create(path, err);
	int result = -1;

	if (output)
		result = draw(script, keep ? output : NULL, err);
	else
		fclose(script);
	output_close(output);
	return result;
}

int plot_check(const char *path, struct error *err)
{
	FILE *script = begin_script(path, err);

	return script ? draw_to(script, path, false, err) : -1;
}

int plot_comparison(const struct results *results, const char *path, struct error *err)
{
	const struct experiment *experiment = results->experiment;
	FILE *script = begin_script(path, err);

	if (!script)
		return -1;
	fputs("$times << END\n", script);
	for (size_t i = 0; i < experiment->method_count; i++)
		fprintf(script, "%s %f %f\n", experiment->methods[i]->name,
			results_percentile(results, i, METRIC_TOTAL_MS, 50),
			results_percentile(results, i, METRIC_TOTAL_MS, 99));
	fprintf(script,
		"END\nset title '%s, %s cache, %u at once'\nset ylabel 'milliseconds%s'\nset xrange [-0.6:%zu.6]\n",
		experiment->exit_on ? "Time to the answer" : "Time to replay the trace",
		experiment->cold ? "cold" : "warm", experiment->concurrency,
		bench_time_label() ? ", emulated" : "", experiment->method_count - 1);
	fputs("set yrange [0:*]\nset offsets 0, 0, graph 0.1, 0\nset style fill solid noborder\nset boxwidth 0.6\n"
	      "plot $times using 0:2:xtic(1) with boxes lc '#4878a8' title 'p50', "
	      "'' using 0:3 with points pt 7 lc '#d06030' title 'p99', "
	      "'' using 0:3:(sprintf('%.1f', $2)) with labels offset 0,1 notitle\n",
	      script);
	return draw_to(script, path, true, err);
}

/* A run of pages is one point, so that the picture does not grow with their number. */
static void add_arrivals(FILE *script, const struct arrivals *arrivals, unsigned int kind)
{
	fprintf(script, "$kind%u << END\nNaN NaN NaN\n", kind);
	for (size_t i = 0; i < MIN(arrivals->count, MAX_ARRIVALS); i++) {
		const struct arrival *arrival = &arrivals->entries[i];

		for_each_run(run, arrival->kind == kind ? arrival->mask : 0) {
			fprintf(script, "%.3f %" PRIu64 " %u\n",
				(double)(arrival->at_ns - arrivals->start_ns) / NS_PER_MS,
				arrival->window * WINDOW_PAGES + mask_first(run), mask_count(run));
		}
	}
	fputs("END\n", script);
}

int plot_arrivals(const struct arrivals *arrivals, const char *title, const char *path,
		  struct error *err)
{
	FILE *script = begin_script(path, err);

	if (!script)
		return -1;
	for (unsigned int kind = ARRIVAL_PREFETCHED; kind <= ARRIVAL_TOUCHED; kind++)
		add_arrivals(script, arrivals, kind);
	fprintf(script, "set title 'One restore: %s'\nset xlabel 'milliseconds%s'\n", title,
		bench_time_label() ? ", emulated" : "");
	fputs("set ylabel 'page'\nset key outside right top\nset xrange [0:*]\nset yrange [0:*]\n"
	      "plot $kind2 using 1:2 with points pt 7 ps 0.2 lc '#b0b0b0' title 'touched', "
	      "$kind0 using 1:($2+$3/2) with points pt 5 ps 0.4 lc '#4878a8' title 'prefetched', "
	      "$kind1 using 1:($2+$3/2) with points pt 7 ps 0.7 lc '#d06030' title 'demanded', 0 lc 'black' notitle\n",
	      script);
	return draw_to(script, path, true, err);
}
