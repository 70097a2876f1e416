#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <unistd.h>

#include "snapshot-format/base/version.h"
#include "vmm/cli/cli.h"
#include "vmm/libvirt/emulator.h"

static const struct command *const commands[] = {
	&build_command,	  &run_command,	       &restore_command, &pool_command,
	&reload_command,  &snapshot_command,   &rewind_command,	 &fork_command,
	&ps_command,	  &logs_command,       &cp_command,	 &status_command,
	&pause_command,	  &resume_command,     &stop_command,	 &exec_command,
	&balloon_command, &migrate_command,    &receive_command, &import_command,
	&export_command,  &pack_command,       &push_command,	 &inspect_command,
	&verify_command,  &serve_command,      &libvirt_command, &cache_command,
	&bench_command,	  &make_guest_command, &doctor_command,	 NULL,
};

static void print_usage(FILE *to)
{
	fputs("Usage: thaw COMMAND [ARGUMENT...]\n\n"
	      "A virtual machine monitor whose snapshots resume before their memory is loaded.\n\n",
	      to);
	for (const struct command *const *command = commands; *command; command++)
		fprintf(to, "  %-12s%s\n", (*command)->name, (*command)->summary);
	fputs("\n'thaw COMMAND --help' says more, and 'thaw --version' gives the version.\n\n"
	      "Example:\n"
	      "  thaw build app.tar -o app.thaw --warm-up /health\n"
	      "  thaw pool app.thaw --http 8080:8080\n",
	      to);
}

static int dispatch(int argc, char **argv)
{
	static const char *const help[] = { "help", "--help", "-h", NULL };
	static const char *const version[] = { "version", "--version", NULL };
	bool wants_help = argc > 1 && cli_parse_choice(argv[1], help) >= 0;
	const char *name;

	if (argc < 2 + wants_help) {
		print_usage(wants_help ? stdout : stderr);
		return wants_help ? EXIT_SUCCESS : EXIT_USAGE;
	}
	name = argv[1 + wants_help];
	if (cli_parse_choice(name, version) >= 0) {
		printf("thaw %s (snapshot format %d)\n", THAW_VERSION, FORMAT_VERSION);
		return EXIT_SUCCESS;
	}
	for (const struct command *const *command = commands; *command; command++) {
		if (strcasecmp(name, (*command)->name) != 0)
			continue;
		if (!wants_help)
			return (*command)->run(*command, argc - 1, argv + 1);
		fputs((*command)->help, stdout);
		return EXIT_SUCCESS;
	}
	report("there is no command '%s'; see 'thaw --help'", name);
	return EXIT_USAGE;
}

/* If one were closed, the first file that we open would become the guest's console. */
static void occupy_standard_streams(void)
{
	for (int fd = 0; fd <= STDERR_FILENO; fd++) {
		if (fcntl(fd, F_GETFD) < 0 && open("/dev/null", O_RDWR) != fd)
			_exit(EXIT_FAILURE);
	}
}

int main(int argc, char **argv)
{
	struct error err;
	int status;

	occupy_standard_streams();
	signal(SIGXFSZ, SIG_IGN); /* the write fails instead, and we can say why */
	status = argc > 1 && emulator_is_meant(argv[1]) ? emulator_run(argv + 1) :
							  dispatch(argc, argv);
	if (fflush(stdout) || ferror(stdout)) {
		error_set_errno(&err, "cannot write to standard output");
		return report_error(&err);
	}
	return status;
}
