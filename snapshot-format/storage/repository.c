#include "snapshot-format/storage/repository.h"

#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>

#include "snapshot-format/storage/account.h"
#include "snapshot-format/storage/curl.h"
#include "snapshot-format/storage/document.h"
#include "snapshot-format/storage/object.h"

#define HUB_SERVER "registry-1.docker.io"

/* Those of images too, so that we can say what is there instead. */
#define MANIFEST_TYPES                                                                          \
	"application/vnd.oci.image.manifest.v1+json, application/vnd.oci.image.index.v1+json, " \
	"application/vnd.docker.distribution.manifest.v2+json, "                                \
	"application/vnd.docker.distribution.manifest.list.v2+json"

/* A token may expire before its first use, but not time after time. */
#define MAX_FRUITLESS_RENEWALS 3

#define PARAMETER_BYTES 1024

struct repository {
	struct login login;
	struct repository *next;
	struct reference reference; /* of which only the host and the name count */
	bool pushes;
	atomic_bool is_plain; /* HTTP, which only the loopback may be */
	atomic_uint fruitless_renewals;

	/* Under the lock. */
	pthread_mutex_t lock;
	struct account account;
	char authorization[AUTHORIZATION_BYTES];
	struct buffer manifest; /* the last that was read, which each file of a chain needs */
	struct digest manifest_digest;
};

static struct {
	pthread_mutex_t lock;
	struct repository *first;
} known = { .lock = PTHREAD_MUTEX_INITIALIZER };

static struct repository *to_repository(struct login *login)
{
	return container_of(login, struct repository, login);
}

static int print_origin(struct repository *repository, char url[URL_BYTES])
{
	const char *host = repository->reference.host;

	return sprintf(url, "http%s://%s/", repository->is_plain ? "" : "s",
		       strcmp(host, DOCKER_HUB) != 0 ? host : HUB_SERVER);
}

void repository_url(struct repository *repository, const char *rest, char url[URL_BYTES])
{
	int length = print_origin(repository, url);

	snprintf(url + length, URL_BYTES - length, "v2/%s/%s", repository->reference.name, rest);
}

/* Of SCHEME://HOST[:PORT], less a port that goes without saying. */
static size_t origin_length(const char *url)
{
	const char *host = (strstr(url, "://") ?: "://") + strlen("://");
	const char *usual = strncasecmp(url, "https:", strlen("https:")) ? ":80" : ":443";
	size_t length = strcspn(host, "/?#");

	if (length > strlen(usual) && !strncmp(host + length - strlen(usual), usual, strlen(usual)))
		length -= strlen(usual);
	return strcspn(url, ":") + strlen("://") + length;
}

/* An upload may be sent on to another server, which gets nothing. */
static void show(struct login *login, const char *url, char value[AUTHORIZATION_BYTES])
{
	struct repository *repository = to_repository(login);
	char origin[URL_BYTES];
	size_t length = origin_length(url);
	bool is_ours;

	print_origin(repository, origin);
	is_ours = length == origin_length(origin) && !strncasecmp(url, origin, length);
	pthread_mutex_lock(&repository->lock);
	stpcpy(value, is_ours ? repository->authorization : "");
	pthread_mutex_unlock(&repository->lock);
}

static void accepted(struct login *login)
{
	login->has_reached = true;
	to_repository(login)->fruitless_renewals = 0;
}

/* Reads key="value" of a challenge, quoted or not. */
static void find_parameter(const char *challenge, const char *key, char value[PARAMETER_BYTES])
{
	*value = '\0';
	for (const char *next = challenge + strcspn(challenge, " ");
	     *(next += strspn(next, ", \t"));) {
		size_t length = strcspn(next, "= "), size_bytes;
		bool is_wanted = !strncasecmp(next, key, length) && !key[length], is_quoted;

		next += length;
		next += strspn(next, "= ");
		is_quoted = *next == '"';
		next += is_quoted;
		size_bytes = strcspn(next, is_quoted ? "\"" : ", ");
		if (is_wanted)
			snprintf(value, PARAMETER_BYTES, "%.*s", (int)size_bytes, next);
		next += size_bytes + (next[size_bytes] == '"');
	}
}

static void print_escaped(FILE *out, const char *key, const char *value)
{
	fputs(key, out);
	for (; *value; value++)
		fprintf(out,
			isalnum((unsigned char)*value) || strchr("-._~", *value) ? "%c" : "%%%02X",
			(unsigned char)*value);
}

/* Returns it for free(), or NULL. */
static char *make_token_form(const struct repository *repository, const char *challenge)
{
	const char *refresh_token = repository->account.refresh_token;
	char service[PARAMETER_BYTES], *form = NULL;
	size_t size_bytes;
	FILE *out = open_memstream(&form, &size_bytes);

	if (!out)
		return NULL;
	find_parameter(challenge, "service", service);
	print_escaped(out, "scope=repository%3A", repository->reference.name);
	fputs(repository->pushes ? "%3Apull%2Cpush" : "%3Apull", out);
	if (*service)
		print_escaped(out, "&service=", service);
	if (*refresh_token)
		print_escaped(out, "&grant_type=refresh_token&client_id=thaw&refresh_token=",
			      refresh_token);
	fclose(out);
	return form;
}

struct form_call {
	struct http_call call;
	char *form;
};

static int give_form(struct http_call *call, void *data, size_t size_bytes, uint64_t offset,
		     struct error *err)
{
	memcpy(data, container_of(call, struct form_call, call)->form + offset, size_bytes);
	return 0;
}

static int deny(const struct repository *repository, struct error *err)
{
	const struct reference *reference = &repository->reference;
	bool has_account = *repository->account.basic || *repository->account.refresh_token;

	return fail(
		err, EACCES,
		"%s denies %s access to %s; check the name, and run 'docker login %s' or 'podman login %s'",
		reference->host, has_account ? "your login" : "anonymous", reference->name,
		reference->host, reference->host);
}

static int take_token(struct repository *repository, const struct http_call *call,
		      struct error *err)
{
	struct json_object *answer;
	const char *token;
	int result = 0;

	if (call->status != 200)
		return deny(repository, err);
	answer = document_parse((const char *)call->answer.data, "the registry's token", err);
	token = *document_text(answer, "token") ? document_text(answer, "token") :
						  document_text(answer, "access_token");
	if (*token && text_is_printable(token, AUTHORIZATION_BYTES - sizeof("Bearer ")))
		stpcpy(stpcpy(repository->authorization, "Bearer "), token);
	else
		result = fail(err, EACCES, "%s gave no token; check that it is a registry",
			      repository->reference.host);
	document_free(answer);
	return result;
}

/* One try, since the request that needs it waits out any outage. */
static int fetch_token(struct repository *repository, const char *challenge, struct error *err)
{
	struct form_call asking = { .call.method = "GET",
				    .form = make_token_form(repository, challenge) };
	char realm[PARAMETER_BYTES], url[URL_BYTES];
	struct http_call *call = &asking.call;
	int result;

	find_parameter(challenge, "realm", realm);
	if (!asking.form)
		return fail_errno(err, "cannot ask for a token");
	if (*repository->account.refresh_token) {
		*call = (struct http_call){ "POST",
					    { { "Content-Type",
						"application/x-www-form-urlencoded" } },
					    strlen(asking.form),
					    .give = give_form };
		stpcpy(url, realm);
	} else {
		call->headers[0].name = *repository->account.basic ? "Authorization" : NULL;
		call->headers[0].value = repository->account.basic;
		snprintf(url, sizeof(url), "%s%c%s", realm, strchr(realm, '?') ? '&' : '?',
			 asking.form);
	}
	if (repository->is_plain ? url_is_private(realm) :
				   !strncasecmp(realm, "https://", strlen("https://")))
		result = object_call(url, NULL, call, true, err) ?
				 -1 :
				 take_token(repository, call, err);
	else
		result = fail(
			err, EACCES,
			"%s wants a login to be sent without TLS; give its server of tokens an https URL",
			repository->reference.host);
	buffer_free(&call->answer);
	free(asking.form);
	return result;
}

/* Returns with a new authorization. */
static int answer_challenge(struct repository *repository, const char *challenge, struct error *err)
{
	struct account *account = &repository->account, fresh;

	if (repository->fruitless_renewals >= MAX_FRUITLESS_RENEWALS) {
		repository->fruitless_renewals = 0;
		return deny(repository, err);
	}
	/* A login may have been renewed since. A confined process keeps the one that it has. */
	if (!account_find(&fresh, &repository->reference, err)) {
		if (*fresh.basic || *fresh.refresh_token)
			*account = fresh;
	} else if (!*repository->authorization) {
		return -1;
	}
	if (!strncasecmp(challenge, "Bearer ", strlen("Bearer "))) {
		if (fetch_token(repository, challenge, err))
			return -1;
	} else if (*account->basic && strcmp(repository->authorization, account->basic) != 0) {
		stpcpy(repository->authorization, account->basic);
	} else {
		return deny(repository, err);
	}
	repository->fruitless_renewals++;
	return 0;
}

/* Another thread may have met the same challenge first. */
static int renew(struct login *login, const char *shown, const char *challenge, struct error *err)
{
	struct repository *repository = to_repository(login);
	int result = 0;

	login->has_reached = true;
	pthread_mutex_lock(&repository->lock);
	if (!strcmp(shown, repository->authorization))
		result = answer_challenge(repository, challenge, err);
	pthread_mutex_unlock(&repository->lock);
	return result;
}

/* It holds libcurl too, so that the connection of one call is still open for the next. */
static struct repository *create(const struct reference *reference, bool pushes, struct error *err)
{
	struct repository *repository =
		digest_load(err) || !curl_get(err) ? NULL : allocate(sizeof(*repository), err);

	if (!repository)
		return NULL;
	repository->login = (struct login){ show, renew, .accepted = accepted };
	repository->reference = *reference;
	repository->pushes = pushes;
	repository->is_plain = url_host_is_loopback(reference->host);
	pthread_mutex_init(&repository->lock, NULL);
	repository->next = known.first;
	return known.first = repository;
}

struct repository *repository_get(const struct reference *reference, bool pushes, struct error *err)
{
	struct repository *repository;

	pthread_mutex_lock(&known.lock);
	for (repository = known.first; repository; repository = repository->next) {
		if (!strcmp(repository->reference.host, reference->host) &&
		    !strcmp(repository->reference.name, reference->name) &&
		    repository->pushes == pushes)
			break;
	}
	repository = repository ?: create(reference, pushes, err);
	pthread_mutex_unlock(&known.lock);
	return repository;
}

struct login *repository_login(struct repository *repository)
{
	return &repository->login;
}

/* A server that wants TLS answers plain HTTP with 400. */
int repository_call(struct repository *repository, const char *rest, struct http_call *call,
		    struct error *err)
{
	bool is_first = !repository->login.has_reached;
	char url[URL_BYTES];

	repository_url(repository, rest, url);
	if (object_call(url, &repository->login, call, false, err))
		return -1;
	if (!is_first || call->status != 400 || !atomic_exchange(&repository->is_plain, false))
		return 0;
	repository_url(repository, rest, url);
	return object_call(url, &repository->login, call, false, err);
}

/* Of an error's body we show only the code, since the rest is a stranger's text. */
int repository_refuse(const struct reference *reference, const char *doing,
		      const struct http_call *call, struct error *err)
{
	struct json_object *answer = document_parse((const char *)call->answer.data, "", err);
	const char *code =
		document_text(document_item(document_member(answer, "errors"), 0), "code");
	int length = (int)MIN(strspn(code, "ABCDEFGHIJKLMNOPQRSTUVWXYZ_"), 48);
	bool is_denied = call->status == 401 || call->status == 403;

	error_set(err,
		  is_denied	      ? EACCES :
		  call->status == 404 ? ENOENT :
					EPROTO,
		  "cannot %s %s (HTTP %ld%s%.*s); %s", doing, reference_format(reference).text,
		  call->status, length ? ", " : "", length, code,
		  is_denied ?
			  "check the name, and your login with 'docker login' or 'podman login'" :
		  call->status == 413 ?
			  "give a smaller --part-size" :
			  "check the reference, and that the registry takes OCI artifacts");
	document_free(answer);
	return -1;
}

static int fetch_manifest(struct repository *repository, struct reference *reference,
			  struct buffer *text, struct error *err)
{
	struct http_call call = { "GET", .headers = { { "Accept", MANIFEST_TYPES } } };
	struct pin *pin = &reference->manifest;
	struct digest digest;
	char rest[256];
	int result;

	snprintf(rest, sizeof(rest), "manifests/%s",
		 pin->is_set ? digest_format(&pin->digest).text : reference->tag);
	result = repository_call(repository, rest, &call, err);
	*text = call.answer;
	if (result)
		return -1;
	if (call.status != 200)
		return repository_refuse(reference, "read", &call, err);
	digest = digest_of(text->data, text->size_bytes++);
	if (pin->is_set && !digest_equals(&digest, &pin->digest))
		return fail(
			err, EBADMSG,
			"the registry gave another manifest than %s; do not trust it, and use another",
			reference_format(reference).text);
	*pin = (struct pin){ true, digest };
	return 0;
}

int repository_read_manifest(struct repository *repository, struct reference *reference,
			     struct buffer *text, struct error *err)
{
	struct buffer *kept = &repository->manifest;
	int result = 0;

	pthread_mutex_lock(&repository->lock);
	if (reference->manifest.is_set &&
	    digest_equals(&reference->manifest.digest, &repository->manifest_digest))
		result = buffer_append(text, kept->data, kept->size_bytes, err);
	pthread_mutex_unlock(&repository->lock);
	if (result || text->size_bytes)
		return result;
	if (fetch_manifest(repository, reference, text, err))
		return -1;
	pthread_mutex_lock(&repository->lock);
	kept->size_bytes = 0;
	repository->manifest_digest = reference->manifest.digest;
	result = buffer_append(kept, text->data, text->size_bytes, err);
	pthread_mutex_unlock(&repository->lock);
	return result;
}
