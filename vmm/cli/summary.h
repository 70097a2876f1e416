/* What `inspect` and `verify` find out about a snapshot. */
#pragma once

#include "snapshot-format/survey.h"
#include "vmm/cli/cli.h"
#include "vmm/machine.h"

struct summary {
	struct disk_footer footer;
	struct survey survey; /* the caller frees it */
	const char *parent;   /* its path, or NULL */
	uint64_t hot_pages;
	struct machine_model model; /* all zeros if there is no machine */
};

/* Of one file of a chain. */
int summary_read(struct summary *summary, struct snapshot *snapshot, bool check_pages,
		 struct error *err);

/* Prints a line such as "LABEL 3 pages: 7, 100-101". */
void print_page_list(const char *label, const struct page_list *list);
