/* Carries out a whole experiment. */
#pragma once

#include "vmm/bench/bench.h"

/* Each is NULL unless it was asked for. */
struct bench_outputs {
	const char *json, *csv, *plot, *timeline;
};

/* `replay` is the path of a trace, or NULL for whole VMs. */
int bench_run(struct experiment *experiment, const char *replay,
	      const struct bench_outputs *outputs, struct error *err);
