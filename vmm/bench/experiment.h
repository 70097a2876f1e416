/* Carries out a whole experiment. */
#pragma once

#include "vmm/bench/bench.h"

/* Each is NULL unless it was asked for. */
struct bench_outputs {
	const char *json, *csv, *plot, *cdf, *phases, *timeline;
	const char *schedule; /* an input, which none of those may replace */
};

int bench_run(struct experiment *experiment, const struct bench_outputs *outputs,
	      struct error *err);
