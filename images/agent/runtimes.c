/*
 * Has Node.js and OpenSSL load what images/runtimes has for them, beside all that the image has set
 * up. Python finds its part in its own folders, where images/make-guest has put it.
 */
#include <err.h>
#include <glob.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "images/agent/agent.h"

#define NODE_OPTION "--require " RUNTIMES_FOLDER "/node.cjs"

#define OPENSSL_CONFIG RUNTIMES_FOLDER "/openssl.cnf"

/* Those before version 3 have no providers, and some refuse a configuration that names any. */
#define OLD_OPENSSL "{,/usr,/usr/local}/lib{,64,/x86_64-linux-gnu}/libcrypto.so.1*"

#define SECTION_BYTES 128

/* Fixed before the agent starts. */
static bool is_enabled;

char *runtimes_node_options(const char *value)
{
	char *variable;

	if (!is_enabled || strstr(value, NODE_OPTION))
		return NULL;
	if (asprintf(&variable, "NODE_OPTIONS=" NODE_OPTION "%s%s", *value ? " " : "", value) < 0)
		return NULL;
	return variable;
}

/* Returns NULL if the image has none. */
static const char *find_openssl_config(void)
{
	const char *const places[] = { "/usr/lib/ssl/openssl.cnf", "/etc/pki/tls/openssl.cnf",
				       "/etc/ssl/openssl.cnf" };
	const char *given = getenv("OPENSSL_CONF");

	if (given)
		return access(given, R_OK) ? NULL : given;
	for (size_t i = 0; i < COUNT(places); i++) {
		if (!access(places[i], R_OK))
			return places[i];
	}
	return NULL;
}

/* Finds the section that lists its modules. Returns false if it chooses a certified generator. */
static bool read_openssl_config(const char *path, char section[SECTION_BYTES])
{
	FILE *file = fopen(path, "re");
	bool is_plain = true;
	char line[1024];

	if (!file)
		return false;
	while (fgets(line, sizeof(line), file)) {
		line[strcspn(line, "#")] = '\0';
		sscanf(line, " openssl_conf = %127s", section);
		is_plain &= !strstr(line, "fips");
	}
	fclose(file);
	return is_plain;
}

/*
 * Ours is only preferred, so a program that cannot load it has the usual generator. To name any
 * provider keeps OpenSSL from loading the default one unasked.
 */
static void set_up_openssl(void)
{
	const char *own = find_openssl_config();
	char section[SECTION_BYTES] = "thaw_modules";
	FILE *file;

	if (own && !read_openssl_config(own, section))
		return;
	file = fopen(OPENSSL_CONFIG, "we");
	if (!file) {
		warn("cannot write " OPENSSL_CONFIG);
		return;
	}
	if (own)
		fprintf(file, ".include %s\n", own);
	fprintf(file,
		"[default]\nopenssl_conf = %s\n"
		"[%s]\nproviders.thaw = thaw_providers\nrandom.thaw = thaw_random\n"
		"[thaw_providers]\ndefault = thaw_default\nthaw = thaw_provider\n"
		"[thaw_default]\nactivate = 1\n"
		"[thaw_provider]\nmodule = " RUNTIMES_FOLDER "/openssl.so\n"
		"soft_load = 1\nactivate = 1\n"
		"[thaw_random]\nproperties = ?provider=thaw\n",
		section, section);
	if (!fclose(file))
		setenv("OPENSSL_CONF", OPENSSL_CONFIG, true);
}

void runtimes_set_up(void)
{
	glob_t found;
	char *variable;

	is_enabled = !access(RUNTIMES_FOLDER, F_OK);
	if (!is_enabled)
		return;
	variable = runtimes_node_options(getenv("NODE_OPTIONS") ?: "");
	if (variable)
		putenv(variable);
	if (glob(OLD_OPENSSL, GLOB_BRACE, NULL, &found))
		set_up_openssl();
	globfree(&found);
}
