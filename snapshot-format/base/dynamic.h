/* Libraries that are loaded only when they are used, since linking them would slow every start. */
#pragma once

#include "snapshot-format/base/util.h"

struct symbol {
	const char *name;
	void *pointer; /* to where its address goes */
};

/* The list ends with an entry that has no name. The library stays loaded. */
int dynamic_load(const char *library, const char *package, const struct symbol *symbols,
		 struct error *err);

/* For pointers that the whole process shares. Once `*is_loaded`, they are not written again. */
int dynamic_load_once(bool *is_loaded, const char *library, const char *package,
		      const struct symbol *symbols, struct error *err);
