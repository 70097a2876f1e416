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

static FILE *begin_results(const struct results *results, const char *path, struct error *err)
{
	FILE *script = begin_script(path, err);

	if (!script)
		return NULL;
	fputs("set title '", script);
	results_print_title(results, script);
	fprintf(script, "'\nset xlabel 'milliseconds%s'\nset grid xtics noytics\n",
		bench_time_label() ? ", emulated" : "");
	return script;
}

/* A row for each strategy, with the first on top. */
static void set_up_rows(FILE *script, const struct experiment *experiment)
{
	fprintf(script, "set yrange [%zu.6:-0.6]\n", experiment->method_count - 1);
	fputs("set xrange [0:*]\nset key below center maxrows 2 width 2 height 1.5\nset style fill solid noborder\nset ytics scale 0\n",
	      script);
}

/*
 * The figures have a column of their own, each with its name, so that none can be taken for
 * another.
 */
int plot_comparison(const struct results *results, const char *path, struct error *err)
{
	const struct experiment *experiment = results->experiment;
	FILE *script = begin_results(results, path, err);

	if (!script)
		return -1;
	fputs("$times << END\n", script);
	for (size_t i = 0; i < experiment->method_count; i++) {
		double p50 = results_percentile(results, i, METRIC_TOTAL_MS, 50);
		double p99 = results_percentile(results, i, METRIC_TOTAL_MS, 99), bounds[2];

		if (!results_interval(results, i, bounds))
			bounds[0] = bounds[1] = __builtin_nan("");
		fprintf(script, "%s %f %f %f %f \"median %.1f, p99 %.1f\"\n",
			experiment->methods[i]->name, p50, p99, bounds[0], bounds[1], p50, p99);
	}
	fputs("END\n", script);
	set_up_rows(script, experiment);
	fputs("set link y2\nset y2tics scale 0\nset rmargin 30\n"
	      "plot $times using 2:0:(0):2:($0-0.3):($0+0.3):ytic(1):y2tic(6) with boxxyerror lc '#8fb4d9' title 'median', "
	      "'' using 4:0:($5-$4):(0) with vectors heads size screen 0.005,90 lc 'black' title '95% confidence in it', "
	      "'' using 3:0 with points pt 7 lc '#d06030' title 'p99'\n",
	      script);
	return draw_to(script, path, true, err);
}

int plot_distribution(const struct results *results, const char *path, struct error *err)
{
	static const char *const colours[] = { "#4878a8", "#d06030", "#5aa469",
					       "#9467bd", "#e6a23c", "#000000" };
	const struct experiment *experiment = results->experiment;
	FILE *script = begin_results(results, path, err);
	size_t count = results_count(results);

	if (!script)
		return -1;
	for (size_t i = 0; i < experiment->method_count; i++) {
		/* The first point starts the curve from the floor. */
		fprintf(script, "$times%zu << END\n%f 0\n", i,
			results_percentile(results, i, METRIC_TOTAL_MS, 0) * 0.9999);
		for (size_t n = 0; n < count; n++)
			fprintf(script, "%f %g\n",
				results_of(results, i, 0)[n].values[METRIC_TOTAL_MS],
				100.0 / (double)count);
		fputs("END\n", script);
	}
	fputs("set logscale x 2\nset format x '%g'\nset yrange [0:100]\nset ylabel 'percent of restores done'\n"
	      "set grid ytics\nset key outside right top\nplot ",
	      script);
	for (size_t i = 0; i < experiment->method_count; i++)
		fprintf(script,
			"$times%zu using 1:2 smooth cumulative with steps lw 2 lc '%s' dt %zu title '%s', ",
			i, colours[i % ARRAY_SIZE(colours)], i / ARRAY_SIZE(colours) + 1,
			experiment->methods[i]->name);
	fputs("\n", script);
	return draw_to(script, path, true, err);
}

int plot_phases(const struct results *results, const char *path, struct error *err)
{
	static const char *const looks[PHASES] = {
		"lc '#999999' title 'waiting for a slot'",
		"lc '#e6a23c' title 'opening, and the pager'",
		"lc '#5aa469' title 'the VM'",
		"lc '#d06030' title 'loading first'",
		"lc '#4878a8' title 'running'",
		"lc '#9467bd' title 'rewinding'",
	};
	const struct experiment *experiment = results->experiment;
	FILE *script = begin_results(results, path, err);

	if (!script)
		return -1;
	fputs("$ends << END\n", script);
	for (size_t i = 0; i < experiment->method_count; i++) {
		double times_ms[PHASES], end_ms = 0;

		results_phases(results, i, times_ms);
		fprintf(script, "%s 0", experiment->methods[i]->name);
		for (enum phase phase = 0; phase < PHASES; phase++)
			fprintf(script, " %f", end_ms += times_ms[phase]);
		fputs("\n", script);
	}
	fputs("END\n", script);
	set_up_rows(script, experiment);
	fputs("plot ", script);
	for (int phase = 0; phase < PHASES; phase++)
		fprintf(script,
			"$ends using 2:0:%d:%d:($0-0.3):($0+0.3):ytic(1) with boxxyerror %s, ",
			phase + 2, phase + 3, looks[phase]);
	fputs("\n", script);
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
