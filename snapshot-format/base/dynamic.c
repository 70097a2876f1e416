#include "snapshot-format/base/dynamic.h"

#include <dlfcn.h>
#include <string.h>

int dynamic_load(const char *library, const char *package, const struct symbol *symbols,
		 struct error *err)
{
	void *handle = dlopen(library, RTLD_LAZY | RTLD_LOCAL), *address = handle;

	for (; address && symbols->name; symbols++) {
		address = dlsym(handle, symbols->name);
		memcpy(symbols->pointer, &address, sizeof(address));
	}
	return address ? 0 : fail(err, ELIBACC, "%s; install the package %s", dlerror(), package);
}
