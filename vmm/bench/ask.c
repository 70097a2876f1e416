#include "vmm/bench/ask.h"

#include <string.h>
#include <sys/ioctl.h>

#include "vmm/devices/serial.h"

/* So much of a request before the awaited text shows an echo, even if a long line was folded. */
#define ECHO_BYTES 8

static int run_command(char *const *words, struct agent *agent, struct error *err)
{
	struct guest_command command = { .words = words };
	int status = guest_command_init(&command, err);

	command.input_fd = command.output_fd = -1;
	if (!status)
		status = command.job.run(&command.job, agent, NULL, err);
	guest_command_free(&command);
	if (status > 0)
		return fail(err, EIO,
			    "'%s' exited with status %d, which is no answer; mend the command",
			    *words, status);
	return status;
}

/* A standby's clock starts before it connects, as a client's of a pool would. */
static int run(struct agent_job *job, struct agent *agent, struct machine *machine,
	       struct error *err)
{
	const struct asker *asker = container_of(job, struct asker, job);
	const struct bench_request *request = asker->request;

	if (asker->timeline)
		*asker->timeline = (struct timeline){ .start_ns = monotonic_ns() };
	if (request->kind == REQUEST_HTTP)
		return agent_http_ask(agent, &request->http, err);
	if (asker->timeline && agent_connect(agent, 0, err))
		return -1;
	return run_command(request->words, agent, err);
}

struct agent_job *asker_job(struct asker *asker)
{
	asker->job = (struct agent_job){ run, .awaited = "it had answered" };
	return &asker->job;
}

static bool has_echoed(struct console *console, const char *request, const char *awaited)
{
	const char *found = strstr(request, awaited);
	size_t before_bytes = found ? MIN(found - request, ECHO_BYTES) : 0;
	char printed[CONSOLE_TAIL_BYTES + 1];

	console_last_lines(console, 2, printed);
	return before_bytes && memmem(printed, strlen(printed), found - before_bytes,
				      before_bytes + strlen(awaited));
}

int ask_check_text(struct vm *vm, const char *request, const char *awaited, struct error *err)
{
	size_t unread_bytes = SERIAL_INPUT_BYTES - serial_input_room(vm->machine);
	int unsent_bytes = 0;

	if (!request)
		return 0;
	if (has_echoed(&vm->console, request, awaited))
		return fail(
			err, EINVAL,
			"the guest printed '%s' as it echoed the request, and not as its answer; split that word in the request, as in DO''NE",
			awaited);
	/* It need not have read the line's end. */
	if (!ioctl(vm->input.watch.fd, FIONREAD, &unsent_bytes) && unread_bytes + unsent_bytes > 1)
		return fail(
			err, EINVAL,
			"the guest printed '%s' before it had read the request; wait for a text of its answer",
			awaited);
	return 0;
}
