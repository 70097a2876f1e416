#include "snapshot-format/storage/http.h"

#include "snapshot-format/storage/curl.h"

int http_open(struct http *http, const char *location, struct error *err)
{
	pthread_mutex_init(&http->lock, NULL);
	url_name(location, http->name);
	http->s3 = url_is_s3(location);
	if (url_for_http(location, http->url, err) ||
	    (http->s3 && credentials_find(&http->credentials, err)))
		return -1;
	http->curl = curl_get(err);
	return http->curl ? 0 : -1;
}

void http_close(struct http *http)
{
	if (http->curl)
		curl_put();
}
