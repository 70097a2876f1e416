#include "snapshot-format/storage/document.h"

#include <json-c/json.h>
#include <string.h>

#include "snapshot-format/base/dynamic.h"

#define BYTE_ORDER_MARK "\xef\xbb\xbf"

#define SYMBOL(name)                      \
	{                                 \
		"json_" #name, &json.name \
	}

/* A library is one for the whole process. */
static struct {
	bool is_loaded;
	typeof(&json_tokener_parse) tokener_parse;
	typeof(&json_object_put) object_put;
	typeof(&json_object_is_type) object_is_type;
	typeof(&json_object_object_get) object_object_get;
	typeof(&json_object_array_get_idx) object_array_get_idx;
	typeof(&json_object_get_string) object_get_string;
	typeof(&json_object_get_uint64) object_get_uint64;
} json;

static int load(struct error *err)
{
	const struct symbol symbols[] = {
		SYMBOL(tokener_parse),	      SYMBOL(object_put),
		SYMBOL(object_is_type),	      SYMBOL(object_object_get),
		SYMBOL(object_array_get_idx), SYMBOL(object_get_string),
		SYMBOL(object_get_uint64),    { 0 },
	};

	return dynamic_load_once(&json.is_loaded, "libjson-c.so.5", "libjson-c5", symbols, err);
}

static bool is(struct json_object *value, enum json_type type)
{
	return value && json.object_is_type(value, type);
}

struct json_object *document_parse(const char *text, const char *name, struct error *err)
{
	struct json_object *document;

	if (load(err))
		return NULL;
	if (!strncmp(text, BYTE_ORDER_MARK, strlen(BYTE_ORDER_MARK)))
		text += strlen(BYTE_ORDER_MARK);
	document = json.tokener_parse(text);
	if (is(document, json_type_object))
		return document;
	document_free(document);
	error_set(err, EBADMSG, "%s is not a JSON object; check it", name);
	return NULL;
}

void document_free(struct json_object *document)
{
	if (document)
		json.object_put(document);
}

struct json_object *document_member(struct json_object *object, const char *key)
{
	return is(object, json_type_object) ? json.object_object_get(object, key) : NULL;
}

struct json_object *document_item(struct json_object *array, size_t place)
{
	return is(array, json_type_array) ? json.object_array_get_idx(array, place) : NULL;
}

const char *document_text(struct json_object *object, const char *key)
{
	struct json_object *value = document_member(object, key);

	return is(value, json_type_string) ? json.object_get_string(value) : "";
}

uint64_t document_count(struct json_object *object, const char *key)
{
	struct json_object *value = document_member(object, key);

	return is(value, json_type_int) ? json.object_get_uint64(value) : 0;
}
