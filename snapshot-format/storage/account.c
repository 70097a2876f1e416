/* The files and their order are those of containers-auth.json(5). */
#include "snapshot-format/storage/account.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "snapshot-format/storage/document.h"

#define MAX_FILE_BYTES MIB
#define HUB_KEY	       "https://index.docker.io/v1/"

/* What a helper gives in place of a user's name, with a refresh token. */
#define TOKEN_USER "<token>"

static bool is_found(const struct account *account)
{
	return *account->basic || *account->refresh_token;
}

static const char *server_key(const struct reference *reference)
{
	return strcmp(reference->host, DOCKER_HUB) != 0 ? reference->host : HUB_KEY;
}

static int read_text(struct buffer *text, const char *path, struct error *err)
{
	if (buffer_read_file(text, path, MAX_FILE_BYTES, err))
		return -1;
	return buffer_append(text, "", 1, err);
}

static int take_helpers_answer(struct account *account, const char *text, const char *program,
			       struct error *err)
{
	struct json_object *answer = document_parse(text, program, err);
	const char *user = document_text(answer, "Username"),
		   *secret = document_text(answer, "Secret");
	char plain[AUTHORIZATION_BYTES / 4 * 3 - 16];

	if (!answer)
		return fail(err, EACCES, "%s gave no login; check that it works, and log in again",
			    program);
	snprintf(plain, sizeof(plain), "%s:%s", user, secret);
	if (!strcmp(user, TOKEN_USER))
		snprintf(account->refresh_token, sizeof(account->refresh_token), "%s", secret);
	else if (*secret)
		base64_of(stpcpy(account->basic, "Basic "), plain);
	document_free(answer);
	return 0;
}

/* One that has nothing for the registry says so on its standard output, and fails. */
static int ask_helper(struct account *account, const char *helper, const char *server,
		      struct error *err)
{
	int in = scratch_file(false, err), out = in < 0 ? -1 : scratch_file(false, err),
	    result = -1;
	char program[NAME_MAX], text[2 * AUTHORIZATION_BYTES] = "";

	snprintf(program, sizeof(program), "docker-credential-%.*s",
		 (int)MIN(strcspn(helper, "/"), 200), helper);
	if (out >= 0 && !write_all_at(in, server, strlen(server), 0))
		error_set_errno(err, "cannot run %s", program);
	else if (out >= 0)
		result = run_filter((char *[]){ program, "get", NULL }, in, out, MAX_FILE_BYTES,
				    err);
	if (out >= 0 && pread(out, text, sizeof(text) - 1, 0) < 0)
		*text = '\0';
	close_if_open(in);
	close_if_open(out);
	if (!result || (err->code == EIO && !strstr(text, "credentials not found")))
		return take_helpers_answer(account, text, program, err);
	if (err->code == ENOENT)
		return fail(err, EACCES,
			    "your login for %s is kept by %s, which is not on the PATH; install it",
			    server, program);
	return err->code == EIO ? 0 : -1;
}

static bool take_entry(struct account *account, struct json_object *auths, const char *key)
{
	struct json_object *entry = document_member(auths, key);

	if (*document_text(entry, "auth"))
		snprintf(account->basic, sizeof(account->basic), "Basic %s",
			 document_text(entry, "auth"));
	snprintf(account->refresh_token, sizeof(account->refresh_token), "%s",
		 document_text(entry, "identitytoken"));
	return is_found(account);
}

/* Podman may have one for each namespace, and older releases of Docker wrote URLs. */
static void look_up(struct account *account, struct json_object *auths,
		    const struct reference *reference)
{
	static const char *const around[][2] = { { "https://", "" },
						 { "http://", "" },
						 { "https://", "/v1/" },
						 { "https://", "/v2/" } };
	char key[2 * sizeof(reference->host) + 16], *slash;

	snprintf(key, sizeof(key), "%s/%s/", reference->host, reference->name);
	while ((slash = strrchr(key, '/'))) {
		*slash = '\0';
		if (take_entry(account, auths, key))
			return;
	}
	for (size_t i = 0; i < ARRAY_SIZE(around); i++) {
		snprintf(key, sizeof(key), "%s%s%s", around[i][0], reference->host, around[i][1]);
		if (take_entry(account, auths, key))
			return;
	}
	take_entry(account, auths, server_key(reference));
}

static int search_file(struct account *account, const char *path, const struct reference *reference,
		       struct error *err)
{
	const char *server = server_key(reference), *helper;
	struct json_object *file = NULL;
	struct buffer text = { 0 };
	int result;

	if (access(path, R_OK))
		return 0;
	result = read_text(&text, path, err);
	if (!result && text.size_bytes > 1 &&
	    !(file = document_parse((char *)text.data, path, err)))
		result = -1;
	helper = document_text(document_member(file, "credHelpers"), server);
	if (!*helper)
		look_up(account, document_member(file, "auths"), reference);
	if (!*helper && !is_found(account))
		helper = document_text(file, "credsStore");
	if (*helper)
		result = ask_helper(account, helper, server, err);
	document_free(file);
	buffer_free(&text);
	return result;
}

int account_find(struct account *account, const struct reference *reference, struct error *err)
{
	const char *home = variable("HOME");
	char run[64], path[PATH_MAX];
	const char *const places[][2] = {
		{ variable("REGISTRY_AUTH_FILE"), "" },
		{ variable("XDG_RUNTIME_DIR"), "/containers/auth.json" },
		{ variable("XDG_RUNTIME_DIR") ? NULL : run, "/auth.json" },
		{ variable("XDG_CONFIG_HOME"), "/containers/auth.json" },
		{ variable("XDG_CONFIG_HOME") ? NULL : home, "/.config/containers/auth.json" },
		{ variable("DOCKER_CONFIG"), "/config.json" },
		{ variable("DOCKER_CONFIG") ? NULL : home, "/.docker/config.json" },
	};

	snprintf(run, sizeof(run), "/run/containers/%u", getuid());
	*account->basic = *account->refresh_token = '\0';
	for (size_t i = 0; i < ARRAY_SIZE(places) && !is_found(account); i++) {
		snprintf(path, sizeof(path), "%s%s", places[i][0] ?: "", places[i][1]);
		if (places[i][0] && search_file(account, path, reference, err))
			return -1;
	}
	return 0;
}
