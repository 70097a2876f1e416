#include "vmm/host/signals.h"

#include <signal.h>
#include <sys/signalfd.h>

#include "snapshot-format/base/util.h"

/* A signal that we were started to ignore, as by nohup, stays ignored. */
int signals_watch(int also, struct error *err)
{
	static const int polite[] = { SIGHUP, SIGINT, SIGTERM };
	struct sigaction action;
	sigset_t set;
	int fd;

	sigemptyset(&set);
	for (size_t i = 0; i < ARRAY_SIZE(polite); i++) {
		if (!sigaction(polite[i], NULL, &action) && action.sa_handler != SIG_IGN)
			sigaddset(&set, polite[i]);
	}
	if (also)
		sigaddset(&set, also);
	fd = signalfd(-1, &set, SFD_CLOEXEC | SFD_NONBLOCK);
	if (fd < 0)
		return fail_errno(err, "cannot watch for signals");
	pthread_sigmask(SIG_BLOCK, &set, NULL);
	signal(SIGPIPE, SIG_IGN);
	return fd;
}
