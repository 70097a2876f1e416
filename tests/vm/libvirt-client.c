/*
 * Usage: libvirt-client URI NAME FILE
 *
 * Takes a running domain through libvirt's C interface: a save that is cancelled, and then a save
 * to FILE and a restore, twice, the second time of a domain that has not been resumed.
 */
#include <fcntl.h>
#include <libvirt/libvirt.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#define FIFO "stalled.fifo"

/* The last line printed is the one that failed, or is stuck. */
#define check(condition) (fputs(#condition "\n", stderr), (condition) ? (void)0 : exit(1))

static int state_of(virDomainPtr domain)
{
	int state;

	check(!virDomainGetState(domain, &state, NULL, 0));
	return state;
}

/* libvirt 9.0's client can lose a wake-up when two threads share a connection. */
static virDomainPtr connect_to(const char *uri, const char *name)
{
	virConnectPtr connection;
	virDomainPtr domain;

	check((connection = virConnectOpen(uri)));
	check((domain = virDomainLookupByName(connection, name)));
	return domain;
}

static void *save_to_fifo(void *domain)
{
	return virDomainSave(domain, FIFO) ? NULL : domain;
}

/* Nothing is read until the job has been aborted, so the save cannot finish first. */
static void cancel_a_save(virDomainPtr domain, virDomainPtr for_the_saver)
{
	virDomainJobInfo job = { 0 };
	char data[65536];
	pthread_t save_thread;
	void *saved;
	int fd;

	check(!mkfifo(FIFO, 0666) && (fd = open(FIFO, O_RDONLY | O_NONBLOCK)) >= 0);
	check(!pthread_create(&save_thread, NULL, save_to_fifo, for_the_saver));
	while (!job.memTotal) {
		check(!virDomainGetJobInfo(domain, &job) && pthread_tryjoin_np(save_thread, NULL));
		usleep(10000);
	}
	check(!virDomainAbortJob(domain));
	check(!fcntl(fd, F_SETFL, 0));
	while (read(fd, data, sizeof(data)) > 0)
		continue;
	check(!pthread_join(save_thread, &saved) && !saved);
	check(state_of(domain) == VIR_DOMAIN_RUNNING);
}

int main(int argc, char **argv)
{
	virConnectPtr connection;
	virDomainPtr domain;

	alarm(150);
	check(argc == 4);
	domain = connect_to(argv[1], argv[2]);
	connection = virDomainGetConnect(domain);
	cancel_a_save(domain, connect_to(argv[1], argv[2]));
	check(!virDomainSave(domain, argv[3]));
	check(!virDomainRestoreFlags(connection, argv[3], NULL, VIR_DOMAIN_SAVE_PAUSED));
	check(state_of(domain) == VIR_DOMAIN_PAUSED);
	check(!virDomainSave(domain, argv[3]));
	check(!virDomainRestoreFlags(connection, argv[3], NULL, VIR_DOMAIN_SAVE_RUNNING));
	check(state_of(domain) == VIR_DOMAIN_RUNNING);
	return 0;
}
