/* libcurl, loaded on first use, and the connections that it keeps open for the whole process. */
#pragma once

#include <curl/curl.h>

#include "snapshot-format/base/util.h"

struct curl {
	typeof(&curl_global_init) global_init;
	typeof(&curl_easy_init) easy_init;
	typeof(&curl_easy_cleanup) easy_cleanup;
	typeof(&curl_easy_reset) easy_reset;
	typeof(&curl_easy_setopt) easy_setopt;
	typeof(&curl_easy_perform) easy_perform;
	typeof(&curl_easy_getinfo) easy_getinfo;
	typeof(&curl_easy_header) easy_header;
	typeof(&curl_easy_strerror) easy_strerror;
	typeof(&curl_url) url;
	typeof(&curl_url_set) url_set;
	typeof(&curl_url_get) url_get;
	typeof(&curl_url_cleanup) url_cleanup;
	typeof(&curl_free) free;
	typeof(&curl_slist_append) slist_append;
	typeof(&curl_slist_free_all) slist_free_all;
};

/* The connections are closed when the last user has called curl_put(). */
const struct curl *curl_get(struct error *err);
void curl_put(void);

/* A handle with no options set, and if possible with a connection open. It is one thread's. */
CURL *curl_borrow(struct error *err);
void curl_return(CURL *handle);
