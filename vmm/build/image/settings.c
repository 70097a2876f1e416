#include "vmm/build/image/settings.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "vmm/agent/protocol.h"
#include "vmm/build/image/tree.h"

/* As the guest's C library has them, which need not be ours. */
#define FIRST_REAL_TIME_SIGNAL 34
#define LAST_SIGNAL	       64

int settings_put(struct buffer *list, char letter, const char *text, struct error *err)
{
	if (letter && buffer_append(list, &letter, 1, err))
		return -1;
	return buffer_append(list, text, strlen(text) + 1, err);
}

static int put_number(struct buffer *list, char letter, long number, struct error *err)
{
	char text[24];

	snprintf(text, sizeof(text), "%ld", number);
	return settings_put(list, letter, text, err);
}

static int put_words(struct buffer *list, json_object *words, struct error *err)
{
	for (size_t i = 0; i < json_length(words); i++) {
		if (settings_put(list, 0, json_text_at(words, i), err))
			return -1;
	}
	return 0;
}

/* An image may write it as SIGQUIT, quit, 3 or SIGRTMIN+3. Returns 0 for anything else. */
static long parse_signal(const char *text)
{
	static const char *const aliases[] = {
		[6] = "IOT", [17] = "CLD", [29] = "IO", [31] = NULL
	};
	long base = 0, offset;
	char *rest;

	text += strncasecmp(text, "SIG", 3) ? 0 : 3;
	for (int number = 1; number < (int)ARRAY_SIZE(aliases); number++) {
		if (!strcasecmp(text, sigabbrev_np(number)) ||
		    (aliases[number] && !strcasecmp(text, aliases[number])))
			return number;
	}
	if (!strncasecmp(text, "RTMIN", 5) || !strncasecmp(text, "RTMAX", 5)) {
		base = strncasecmp(text, "RTMIN", 5) ? LAST_SIGNAL : FIRST_REAL_TIME_SIGNAL;
		text += 5;
	}
	offset = strtol(text, &rest, 10);
	return *rest || offset > LAST_SIGNAL - base || offset < 1 - base ? 0 : base + offset;
}

static int put_signal(struct buffer *list, json_object *value, const char *name, struct error *err)
{
	const char *given = json_object_get_string(value) ?: "";
	char word[32] = "";

	if (sscanf(given, "%31s", word) < 1)
		return 0;
	if (!parse_signal(word))
		return fail(
			err, EINVAL,
			"%s has the STOPSIGNAL '%s', which is no signal; build it with one such as SIGTERM",
			name, show(given).text);
	return put_number(list, AGENT_OPTION_STOP_SIGNAL, parse_signal(word), err);
}

/* Of two values for a variable the agent takes the first, and Docker the last. */
static int put_options(struct buffer *list, json_object *given, struct error *err)
{
	const char *folder = json_text_of(given, "WorkingDir"), *user = json_text_of(given, "User");
	json_object *variables = json_member(given, "Env"),
		    *timeout = json_member(given, "StopTimeout");

	for (size_t i = json_length(variables); i--;) {
		if (settings_put(list, AGENT_OPTION_VARIABLE, json_text_at(variables, i), err))
			return -1;
	}
	if (*folder && settings_put(list, AGENT_OPTION_FOLDER, folder, err))
		return -1;
	if (*user && settings_put(list, AGENT_OPTION_USER, user, err))
		return -1;
	if (!json_object_is_type(timeout, json_type_int) || json_object_get_int(timeout) < 0)
		return 0;
	return put_number(list, AGENT_OPTION_STOP_TIMEOUT, json_object_get_int(timeout), err);
}

/* Each is 80, 80/tcp, 80-89/tcp or the like. */
static void take_ports(struct settings *settings, json_object *exposed)
{
	if (!json_object_is_type(exposed, json_type_object))
		return;
	for (const struct lh_entry *entry = lh_table_head(json_object_get_object(exposed)); entry;
	     entry = lh_entry_next(entry)) {
		char *rest;
		long port = strtol(lh_entry_k(entry), &rest, 10);

		rest += strspn(rest, "-0123456789");
		if (port > 0 && port <= UINT16_MAX && (!*rest || !strcasecmp(rest, "/tcp")))
			setbit(settings->ports, port);
	}
}

int settings_read(struct settings *settings, json_object *config, const char *name,
		  struct error *err)
{
	json_object *given = json_member(config, "config"),
		    *entry = json_member(given, "Entrypoint");
	/* An ENTRYPOINT of one empty word is how an image drops that of its base. */
	bool has_entry = json_length(entry) > 1 || *json_text_at(entry, 0);

	take_ports(settings, json_member(given, "ExposedPorts"));
	if (has_entry && put_words(&settings->command, entry, err))
		return -1;
	if (put_words(&settings->command, json_member(given, "Cmd"), err))
		return -1;
	if (put_options(&settings->options, given, err))
		return -1;
	return put_signal(&settings->options, json_member(given, "StopSignal"), name, err);
}

void settings_free(struct settings *settings)
{
	buffer_free(&settings->command);
	buffer_free(&settings->options);
	memset(settings->ports, 0, sizeof(settings->ports));
}

uint16_t settings_next_port(const struct settings *settings, uint16_t port)
{
	while (++port && isclr(settings->ports, port))
		;
	return port;
}
