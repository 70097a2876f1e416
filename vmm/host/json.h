/* Shorthand for json-c. */
#pragma once

#include <json-c/json.h>

#include "snapshot-format/base/digest.h"

/* Each adds a member to an object. json_add_object() and json_add_array() return the new one. */
json_object *json_add_object(json_object *object, const char *key);
json_object *json_add_array(json_object *object, const char *key);
void json_add_text(json_object *object, const char *key, const char *text); /* or null */
void json_add_count(json_object *object, const char *key, uint64_t count);
void json_add_flag(json_object *object, const char *key, bool flag);
void json_add_fraction(json_object *object, const char *key, uint64_t count, uint64_t unit);

/* Adds an empty object to an array, and returns it. */
json_object *json_append_object(json_object *array);

/* NULL unless the member is a string that C can hold whole. */
const char *json_get_text(json_object *object, const char *key);

/* A member that is not there is false. */
int json_get_flag(json_object *object, const char *key, bool *flag, struct error *err);

/* The member "digest", which need not be there. */
int json_get_pin(json_object *object, struct pin *pin, struct error *err);

/* 0 unless the member is a number. */
uint64_t json_get_count(json_object *object, const char *key);

/* Indented, for people as well as programs. The text lasts as long as the object. */
const char *json_pretty(json_object *object);

/* These take any value, or NULL. What is missing, or is of another type, counts as empty. */
json_object *json_member(json_object *object, const char *key);
size_t json_length(json_object *array);
const char *json_text_of(json_object *object, const char *key);
const char *json_text_at(json_object *array, size_t place);
