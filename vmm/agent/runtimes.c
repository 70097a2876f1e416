/*
 * Has Node.js and OpenSSL load what vmm/agent/runtimes has for them, beside all that the image has
 * set up. Python finds its part in its own folders, where `thaw build` has put it.
 */
#include <err.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "vmm/agent/agent.h"
#include "vmm/agent/process.h"

#define NODE_OPTION "--require " RUNTIMES_FOLDER "/node.cjs"

#define OPENSSL_CONFIG RUNTIMES_FOLDER "/openssl.cnf"

#define SECTION_BYTES 128

/* Fixed before the agent starts. */
static bool reaches_node;

/* Node would refuse to read our file, and end. */
static bool confines_node(const char *options)
{
	return strstr(options, "--permission") || strstr(options, "--experimental-permission");
}

char *runtimes_node_options(const char *value)
{
	char *variable;

	if (!reaches_node || strstr(value, NODE_OPTION) || confines_node(value))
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
 * provider keeps OpenSSL from loading the default one unasked. OpenSSL 1 knows neither of these
 * modules, and looks for them at `path`.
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
		"[default]\nopenssl_conf = %s\npath = " RUNTIMES_FOLDER "/openssl.so\n"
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
	char **words, *variable;

	if (access(RUNTIMES_FOLDER, F_OK))
		return;
	set_up_openssl();
	words = read_texts(HOME_FOLDER "/command");
	reaches_node = true;
	for (char **word = words; word && *word; word++)
		reaches_node &= !confines_node(*word);
	free(words);
	variable = runtimes_node_options(getenv("NODE_OPTIONS") ?: "");
	if (variable)
		putenv(variable);
}
