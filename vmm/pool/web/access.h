/* The access log. docs/operating.md has its two formats. */
#pragma once

#include "vmm/host/http.h"
#include "vmm/pool/internal.h"

struct access {
	const union ip_address *client;
	const struct http_reader *head; /* of the request, so far as it was read */
	const struct pool_request *request;
	unsigned int status;
	uint64_t body_bytes, duration_ns;
	const char *failure; /* NULL if all of the guest's answer was sent */
};

void access_log_add(struct log *log, bool is_json, const struct access *access);
