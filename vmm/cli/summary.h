/* What `inspect` and `verify` find out about a snapshot. */
#pragma once

#include "snapshot-format/read/survey.h"
#include "vmm/cli/cli.h"
#include "vmm/host/json.h"

struct summary {
	struct disk_footer footer;
	struct digest digest;
	struct survey survey;
	const char *parent; /* its path, or NULL */
	uint64_t hot_pages;
	json_object *machine; /* NULL if there is none */
};

/* Of one file of a chain. Call summary_free() afterwards, unless this fails. */
int summary_read(struct summary *summary, struct snapshot *snapshot, bool check_pages,
		 struct error *err);

void summary_free(struct summary *summary);

/* Prints a line such as "LABEL 3 pages: 7, 100-101". */
void print_page_list(const char *label, const struct page_list *list);
