/* Reads JSON that a stranger sent, with json-c, which libthaw loads only for registries. */
#pragma once

#include "snapshot-format/base/util.h"

struct json_object;

/* The text ends with a NUL. Fails with EBADMSG unless it is an object. `name` is for that message.
 */
struct json_object *document_parse(const char *text, const char *name, struct error *err);

/* The rest take NULL, or a value of any type, which counts as empty. */
void document_free(struct json_object *document);
struct json_object *document_member(struct json_object *object, const char *key);
struct json_object *document_item(struct json_object *array, size_t place);
const char *document_text(struct json_object *object, const char *key);
uint64_t document_count(struct json_object *object, const char *key);
