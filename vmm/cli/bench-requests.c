#include "vmm/cli/bench-requests.h"

#include <stdlib.h>
#include <string.h>

#include "vmm/cli/guest.h"

#define SEPARATOR ":::"

static int parse_url(const struct command *command, const char *text, struct bench_request *request)
{
	size_t length = strspn(text, "0123456789");
	unsigned long port = strtoul(text, NULL, 10);

	if (!length || !port || port > UINT16_MAX || !strchr("/?\r", text[length]))
		return cli_usage_error(
			command, "--http takes GUEST_PORT/PATH, such as 8080/health, not '%s'",
			text);
	*request = (struct bench_request){ REQUEST_HTTP, text,
					   .http = { port, text[length] ? text + length : "/" } };
	return CLI_GO_ON;
}

/* The words are our own arguments, so a separator can give way to the end of a list. */
static int add_commands(const struct command *command, char **words, struct experiment *experiment)
{
	for (bool more = words; more; words++) {
		experiment->requests[experiment->request_count++] =
			(struct bench_request){ REQUEST_COMMAND, .words = words };
		if (!*words || !strcmp(*words, SEPARATOR))
			return cli_usage_error(
				command, "there must be a command on each side of " SEPARATOR);
		while (*words && strcmp(*words, SEPARATOR) != 0)
			words++;
		more = *words;
		*words = NULL;
	}
	return CLI_GO_ON;
}

/* The experiment fails if it sees the echo. But a guest may echo in a way that it cannot tell. */
static void warn_of_echo(const char *request, const char *awaited)
{
	if (request && strstr(request, awaited))
		report("the request has '%s' in it, so a guest that echoes its input will seem to answer at once",
		       awaited);
}

static int add_warm_up(const struct command *command, const char *text,
		       struct experiment *experiment)
{
	struct bench_request *request = &experiment->requests[experiment->request_count];

	for (size_t i = 0; i < experiment->request_count; i++) {
		if (!strcmp(text, experiment->requests[i].text ?: ""))
			return cli_usage_error(
				command,
				"a request that is repeated flatters a rewind; give another as --warm-up");
	}
	experiment->warm_up = request;
	if (!experiment->exit_on)
		return parse_url(command, text, request);
	*request = (struct bench_request){ REQUEST_TEXT, .text = text };
	warn_of_echo(text, experiment->exit_on);
	return CLI_GO_ON;
}

int cli_parse_requests(const struct command *command, const struct request_arguments *given,
		       struct experiment *experiment)
{
	size_t room = given->traces.count + given->texts.count + given->urls.count + 2;
	const char *awaited = experiment->exit_on;
	struct bench_request *next;
	struct error err;

	if (!!awaited + !!given->traces.count + (given->urls.count || given->words) != 1 ||
	    (given->texts.count && !awaited) || (given->traces.count && given->warm_up))
		return cli_usage_error(
			command,
			"give either --exit-on, with any --request; or --http or a command; or --replay");
	if (cli_check_text(command, awaited) != CLI_GO_ON)
		return EXIT_USAGE;
	for (char *const *word = given->words; word && *word; word++)
		room++;
	next = experiment->requests = allocate(room * sizeof(*next), &err);
	if (!next)
		return report_error(&err);
	for (size_t i = 0; i < given->traces.count; i++)
		*next++ = (struct bench_request){ REQUEST_REPLAY, .text = given->traces.items[i] };
	for (size_t i = 0; awaited && i < MAX(given->texts.count, 1); i++) {
		*next++ = (struct bench_request){ REQUEST_TEXT, .text = given->texts.items[i] };
		warn_of_echo(given->texts.items[i], awaited);
	}
	for (size_t i = 0; i < given->urls.count; i++) {
		if (parse_url(command, given->urls.items[i], next++) != CLI_GO_ON)
			return EXIT_USAGE;
	}
	experiment->request_count = next - experiment->requests;
	if (add_commands(command, (char **)given->words, experiment) != CLI_GO_ON)
		return EXIT_USAGE;
	return given->warm_up ? add_warm_up(command, given->warm_up, experiment) : CLI_GO_ON;
}
