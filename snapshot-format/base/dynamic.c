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

int dynamic_load_once(bool *is_loaded, const char *library, const char *package,
		      const struct symbol *symbols, struct error *err)
{
	static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
	int result;

	pthread_mutex_lock(&lock);
	result = *is_loaded ? 0 : dynamic_load(library, package, symbols, err);
	*is_loaded = !result;
	pthread_mutex_unlock(&lock);
	return result;
}
