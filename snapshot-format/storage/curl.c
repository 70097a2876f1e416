#include "snapshot-format/storage/curl.h"

#include <unistd.h>

#include "snapshot-format/base/dynamic.h"

#define MAX_IDLE 32

#define SYMBOL(name)                             \
	{                                        \
		"curl_" #name, &shared.curl.name \
	}

/* libcurl is one for the whole process, so this has to be too. All of it is under the lock. */
static struct {
	pthread_mutex_t lock;
	struct curl curl;
	bool loaded;
	unsigned int users;
	pid_t owner; /* of the connections */
	CURL *idle[MAX_IDLE];
	size_t idle_count;
} shared = { .lock = PTHREAD_MUTEX_INITIALIZER };

/* A forked child must leave its parent's connections alone, and may not even close them. */
static void lock(void)
{
	pthread_mutex_lock(&shared.lock);
	if (shared.owner != getpid())
		shared.idle_count = 0;
	shared.owner = getpid();
}

static int load(struct error *err)
{
	const struct symbol symbols[] = {
		SYMBOL(global_init),
		SYMBOL(easy_init),
		SYMBOL(easy_cleanup),
		SYMBOL(easy_reset),
		SYMBOL(easy_setopt),
		SYMBOL(easy_perform),
		SYMBOL(easy_getinfo),
		SYMBOL(easy_header),
		SYMBOL(easy_strerror),
		SYMBOL(slist_append),
		SYMBOL(slist_free_all),
		SYMBOL(url),
		SYMBOL(url_set),
		SYMBOL(url_get),
		SYMBOL(url_cleanup),
		SYMBOL(free),
		{ 0 },
	};

	if (dynamic_load("libcurl.so.4", "libcurl4, of version 7.87 or later", symbols, err))
		return -1;
	return shared.curl.global_init(CURL_GLOBAL_DEFAULT) ?
		       fail(err, EIO, "libcurl cannot start; check its TLS library") :
		       0;
}

const struct curl *curl_get(struct error *err)
{
	bool loaded;

	lock();
	loaded = shared.loaded = shared.loaded || !load(err);
	shared.users += loaded;
	pthread_mutex_unlock(&shared.lock);
	return loaded ? &shared.curl : NULL;
}

void curl_put(void)
{
	lock();
	for (shared.users--; !shared.users && shared.idle_count;)
		shared.curl.easy_cleanup(shared.idle[--shared.idle_count]);
	pthread_mutex_unlock(&shared.lock);
}

CURL *curl_borrow(struct error *err)
{
	CURL *handle;

	lock();
	handle = shared.idle_count ? shared.idle[--shared.idle_count] : shared.curl.easy_init();
	pthread_mutex_unlock(&shared.lock);
	if (!handle)
		error_set(err, ENOMEM, "libcurl is out of memory; free some");
	return handle;
}

void curl_return(CURL *handle)
{
	shared.curl.easy_reset(handle);
	/* To clean it up would otherwise change the whole process's action for SIGPIPE. */
	shared.curl.easy_setopt(handle, CURLOPT_NOSIGNAL, 1L);
	lock();
	if (shared.idle_count < MAX_IDLE)
		shared.idle[shared.idle_count++] = handle;
	else
		shared.curl.easy_cleanup(handle);
	pthread_mutex_unlock(&shared.lock);
}
