#include "vmm/host/json.h"

#include <stdio.h>
#include <string.h>

static json_object *add(json_object *object, const char *key, json_object *value)
{
	json_object_object_add(object, key, value);
	return value;
}

json_object *json_add_object(json_object *object, const char *key)
{
	return add(object, key, json_object_new_object());
}

json_object *json_add_array(json_object *object, const char *key)
{
	return add(object, key, json_object_new_array());
}

void json_add_text(json_object *object, const char *key, const char *text)
{
	add(object, key, text ? json_object_new_string(text) : NULL);
}

void json_add_count(json_object *object, const char *key, uint64_t count)
{
	add(object, key, json_object_new_uint64(count));
}

void json_add_flag(json_object *object, const char *key, bool flag)
{
	add(object, key, json_object_new_boolean(flag));
}

void json_add_fraction(json_object *object, const char *key, uint64_t count, uint64_t unit)
{
	double value = (double)count / (double)unit;
	char text[32];

	snprintf(text, sizeof(text), "%.3f", value);
	add(object, key, json_object_new_double_s(value, text));
}

json_object *json_append_object(json_object *array)
{
	json_object *object = json_object_new_object();

	json_object_array_add(array, object);
	return object;
}

const char *json_get_text(json_object *object, const char *key)
{
	json_object *value = json_object_object_get(object, key);
	const char *text;

	if (!json_object_is_type(value, json_type_string))
		return NULL;
	text = json_object_get_string(value);
	return strlen(text) == (size_t)json_object_get_string_len(value) ? text : NULL;
}

int json_get_flag(json_object *object, const char *key, bool *flag, struct error *err)
{
	json_object *value = json_object_object_get(object, key);

	*flag = json_object_get_boolean(value);
	if (value && !json_object_is_type(value, json_type_boolean))
		return fail(err, EINVAL, "\"%s\" is true or false", key);
	return 0;
}

int json_get_pin(json_object *object, struct pin *pin, struct error *err)
{
	pin->is_set = json_member(object, "digest");
	if (pin->is_set && !digest_parse(json_text_of(object, "digest"), &pin->digest))
		return fail(err, EINVAL, "\"digest\" takes sha256: and 64 hexadecimal digits");
	return 0;
}

uint64_t json_get_count(json_object *object, const char *key)
{
	json_object *value = json_object_object_get(object, key);

	return json_object_is_type(value, json_type_int) ? json_object_get_uint64(value) : 0;
}

const char *json_pretty(json_object *object)
{
	return json_object_to_json_string_ext(object, JSON_C_TO_STRING_PRETTY |
							      JSON_C_TO_STRING_SPACED |
							      JSON_C_TO_STRING_NOSLASHESCAPE);
}

json_object *json_member(json_object *object, const char *key)
{
	json_object *value;

	return json_object_object_get_ex(object, key, &value) ? value : NULL;
}

size_t json_length(json_object *array)
{
	return json_object_is_type(array, json_type_array) ? json_object_array_length(array) : 0;
}

static const char *as_text(json_object *value)
{
	return json_object_is_type(value, json_type_string) ? json_object_get_string(value) : "";
}

const char *json_text_of(json_object *object, const char *key)
{
	return as_text(json_member(object, key));
}

const char *json_text_at(json_object *array, size_t place)
{
	return as_text(place < json_length(array) ? json_object_array_get_idx(array, place) : NULL);
}
