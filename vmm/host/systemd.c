#include "vmm/host/systemd.h"

#include <string.h>
#include <sys/un.h>
#include <unistd.h>

#include "vmm/host/report.h"

#define FIRST_PASSED_FD 3

int systemd_take_sockets(struct port_list *ports, struct error *err)
{
	uint64_t pid, count;

	if (!parse_number(variable("LISTEN_PID") ?: "", &pid) || pid != (uint64_t)getpid() ||
	    !parse_number(variable("LISTEN_FDS") ?: "", &count))
		return 0;
	for (uint64_t i = 0; i < count; i++) {
		if (port_list_inherit(ports, FIRST_PASSED_FD + (int)i, err))
			return -1;
	}
	return 0;
}

void systemd_notify(const char *state)
{
	const char *path = variable("NOTIFY_SOCKET");
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	size_t length;
	int fd;

	if (!path)
		return;
	length = strnlen(path, sizeof(address.sun_path));
	memcpy(address.sun_path, path, length);
	if (*path == '@')
		*address.sun_path = '\0';
	fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
	if (fd < 0 || sendto(fd, state, strlen(state), MSG_NOSIGNAL, (struct sockaddr *)&address,
			     offsetof(struct sockaddr_un, sun_path) + length) < 0)
		report("cannot notify systemd at %s: %m", path);
	close_if_open(fd);
}
