#include "vmm/libvirt/properties.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* Ends the first pair in place, undoing the doubling of its commas, and returns the next. */
static char *cut_pair(char *text)
{
	char *to = text, *rest;

	for (; *text && (*text != ',' || text[1] == ','); text += *text == ',' ? 2 : 1)
		*to++ = *text;
	rest = *text ? text + 1 : NULL;
	*to = '\0';
	return rest;
}

static json_object *parse_pairs(const char *text, const char *first_key)
{
	char *copy = strdup(text);
	json_object *properties = copy ? json_object_new_object() : NULL;

	for (char *pair = copy, *rest; pair; pair = rest) {
		char *value;

		rest = cut_pair(pair);
		value = strchr(pair, '=');
		if (value)
			*value++ = '\0';
		if (!value && pair == copy)
			json_add_text(properties, first_key, pair);
		else
			json_add_text(properties, pair, value ?: "on");
	}
	free(copy);
	return properties;
}

json_object *properties_parse(const char *text, const char *first_key, struct error *err)
{
	json_object *properties =
		*text == '{' ? json_tokener_parse(text) : parse_pairs(text, first_key);

	if (!properties)
		error_set(err, EINVAL,
			  "cannot parse '%s'; only libvirt should start thaw with these arguments",
			  text);
	return properties;
}

const char *property(json_object *properties, const char *key)
{
	return json_object_get_string(json_object_object_get(properties, key)) ?: "";
}

bool property_is(json_object *properties, const char *key, const char *value)
{
	return !strcmp(property(properties, key), value);
}

int properties_check(json_object *properties, const char *subject, const char *allowed,
		     struct error *err)
{
	json_object_object_foreach(properties, key, value) {
		char any[128], just[256];

		(void)value;
		snprintf(any, sizeof(any), " %s ", key);
		snprintf(just, sizeof(just), " %s=%s ", key, property(properties, key));
		if (!strstr(allowed, any) && !strstr(allowed, just))
			return fail_unsupported(err, "%s=%s for %s", key, property(properties, key),
						subject);
	}
	return 0;
}
