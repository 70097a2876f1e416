/* The value of one of QEMU's options: a JSON object, or key=value pairs with commas between. */
#pragma once

#include "vmm/host/json.h"

/* `first_key` is that of a first value that has none. */
json_object *properties_parse(const char *text, const char *first_key, struct error *err);

/* Any value as text, or "" if there is none. */
const char *property(json_object *properties, const char *key);

/* Whether a key has this value. */
bool property_is(json_object *properties, const char *key, const char *value);

/* Fails unless `allowed` lists each property, as " key " or as " key=value ". */
int properties_check(json_object *properties, const char *subject, const char *allowed,
		     struct error *err);

/* For what libvirt is asking of us, named in its own words where we know them. */
#define fail_unsupported(err, format, ...)                                                      \
	fail(err, ENOTSUP, "thaw does not support " format "; take it out of the domain's XML", \
	     ##__VA_ARGS__)
