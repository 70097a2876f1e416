/* What an image's configuration says of its program, in the forms that the agent reads. */
#pragma once

#include "vmm/host/json.h"

/* Starts as all zeros, which is an image that says nothing. */
struct settings {
	struct buffer command; /* words that each end in a NUL */
	struct buffer options; /* likewise, each after its AGENT_OPTION_* */
	uint8_t ports[(UINT16_MAX + 1) / 8];
};

/* `name` is for messages. Call settings_free() afterwards, even if this fails. */
int settings_read(struct settings *settings, json_object *config, const char *name,
		  struct error *err);
void settings_free(struct settings *settings);

/* The lowest TCP port above this one that is exposed, or 0. */
uint16_t settings_next_port(const struct settings *settings, uint16_t port);

/* Adds a text and its NUL, after a letter unless that is 0. */
int settings_put(struct buffer *list, char letter, const char *text, struct error *err);
