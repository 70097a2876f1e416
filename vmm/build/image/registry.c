#include "vmm/build/image/registry.h"

#include <ctype.h>
#include <fcntl.h>
#include <regex.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "vmm/build/image/manifest.h"

#define MAX_WORDS	 16
#define MAX_PEEK_BYTES	 ((off_t)(256 * KIB))
#define STATUS_NOT_FOUND 127

struct fetch {
	const struct scratch *scratch;
	char source[PATH_MAX];
	const char *variant; /* may be NULL */
	int complaints_fd;
};

static bool matches(const char *text, const char *pattern)
{
	regex_t compiled;
	bool found;

	if (regcomp(&compiled, pattern, REG_EXTENDED | REG_ICASE | REG_NOSUB))
		return false;
	found = !regexec(&compiled, text, 0, NULL, 0);
	regfree(&compiled);
	return found;
}

bool registry_is_meant(const char *reference)
{
	return matches(reference, "^(docker://|docker-daemon:|containers-storage:)");
}

/* As Docker does, this takes a registry on the loopback with no TLS. */
static bool is_local(const struct fetch *fetch)
{
	return matches(fetch->source, "^docker://(localhost|127(\\.[0-9]+){3}|\\[::1])(:[0-9]+)?/");
}

static _Noreturn void become_skopeo(const struct fetch *fetch, const char *const *words,
				    int output_fd, pid_t parent)
{
	if (prctl(PR_SET_PDEATHSIG, SIGKILL) || getppid() != parent)
		_exit(EXIT_FAILURE);
	/* That is where skopeo keeps notes of its own, but also where Podman keeps its images. */
	if (!matches(fetch->source, "^containers-storage:"))
		setenv("XDG_DATA_HOME", fetch->scratch->path, true);
	dup2(output_fd, STDOUT_FILENO);
	dup2(fetch->complaints_fd, STDERR_FILENO);
	execvp(*words, (char *const *)words);
	_exit(STATUS_NOT_FOUND);
}

/* `more` ends with NULL. Returns the exit status. */
static int run_skopeo(const struct fetch *fetch, const char *const *more, int output_fd)
{
	const char *words[MAX_WORDS] = { "skopeo",
					 "--tmpdir",
					 fetch->scratch->path,
					 "--override-os=linux",
					 "--override-arch=amd64",
					 "--override-variant",
					 fetch->variant ?: "" };
	pid_t parent = getpid(), pid;
	size_t count = 0;
	int status;

	while (words[count])
		count++;
	while (*more)
		words[count++] = *more++;
	pid = fork();
	if (!pid)
		become_skopeo(fetch, words, output_fd, parent);
	if (pid < 0 || TEMP_FAILURE_RETRY(waitpid(pid, &status, 0)) < 0 || !WIFEXITED(status))
		return EXIT_FAILURE;
	return WEXITSTATUS(status);
}

/* It shows the progress of each layer, which goes where our own words do. */
static int copy(const struct fetch *fetch, const char *folder)
{
	const char *words[] = { "copy",
				"--remove-signatures",
				is_local(fetch) ? "--src-tls-verify=false" : "--remove-signatures",
				"--",
				fetch->source,
				folder,
				NULL };

	return run_skopeo(fetch, words, STDERR_FILENO);
}

/* Returns NULL after any failure. */
static json_object *inspect(const struct fetch *fetch, bool wants_config)
{
	const char *words[] = { "inspect",
				"--raw",
				wants_config ? "--config" : "--raw",
				is_local(fetch) ? "--tls-verify=false" : "--raw",
				"--",
				fetch->source,
				NULL };
	json_object *value = NULL;
	struct error ignored;
	int fd = scratch_file(false, &ignored);

	if (fd >= 0 && !run_skopeo(fetch, words, fd) && lseek(fd, 0, SEEK_END) < MAX_PEEK_BYTES &&
	    !lseek(fd, 0, SEEK_SET))
		value = json_object_from_fd(fd);
	close_if_open(fd);
	return value;
}

/* skopeo takes only the variant that it is told. */
static int copy_best_variant(struct fetch *fetch, const char *folder, enum cpu_level cpu_level)
{
	json_object *index = inspect(fetch, false);
	int status;

	fetch->variant = manifest_best_variant(index, cpu_level);
	status = fetch->variant ? copy(fetch, folder) : EXIT_FAILURE;
	json_object_put(index);
	return status;
}

static int begin(struct fetch *fetch, const char *reference, const struct scratch *scratch,
		 struct error *err)
{
	*fetch = (struct fetch){ scratch, .complaints_fd = scratch_file(false, err) };
	snprintf(fetch->source, sizeof(fetch->source), "%s", reference);
	for (char *letter = fetch->source; *letter != ':'; letter++)
		*letter = (char)tolower(*letter);
	return fetch->complaints_fd < 0 ? -1 : 0;
}

json_object *registry_peek(const char *reference, const struct scratch *scratch)
{
	json_object *config;
	struct error ignored;
	struct fetch fetch;

	if (!matches(reference, "^docker://") || begin(&fetch, reference, scratch, &ignored))
		return NULL;
	config = inspect(&fetch, true);
	close(fetch.complaints_fd);
	return config;
}

static void read_complaints(const struct fetch *fetch, char *text, size_t room_bytes)
{
	ssize_t got = pread(fetch->complaints_fd, text, room_bytes - 1, 0);

	for (ssize_t i = 0; i < got; i++)
		text[i] = (char)(isprint((unsigned char)text[i]) ? text[i] : ' ');
	while (got > 0 && text[got - 1] == ' ')
		got--;
	text[MAX(got, 0)] = '\0';
}

int registry_fetch(const char *reference, enum cpu_level cpu_level, const struct scratch *scratch,
		   struct error *err)
{
	char folder[PATH_MAX], complaints[640];
	struct fetch fetch;
	int status, fd;

	if (begin(&fetch, reference, scratch, err))
		return -1;
	snprintf(folder, sizeof(folder), "dir:%s/image", scratch->path);
	status = copy(&fetch, folder);
	read_complaints(&fetch, complaints, sizeof(complaints));
	if (status && strstr(complaints, "variant"))
		status = copy_best_variant(&fetch, folder, cpu_level);
	close(fetch.complaints_fd);
	if (status == STATUS_NOT_FOUND)
		return fail(err, ENOENT,
			    "to fetch %s takes skopeo; install that, or save the image to a file",
			    reference);
	if (status)
		return fail(
			err, EIO,
			"skopeo cannot fetch %s; check its name, your login, and that it is for linux/amd64. It says: %s",
			reference, complaints);
	fd = open(folder + strlen("dir:"), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	return fd < 0 ? fail_errno(err, "cannot open what skopeo has fetched") : fd;
}
