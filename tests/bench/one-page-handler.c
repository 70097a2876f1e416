/*
 * Usage: one-page-handler RAW SOCKET
 *
 * The baseline for `thaw serve`: a page fault handler as most people write one. It reads the raw
 * memory file, which measures faster than mapping it, checks nothing, and answers each fault with
 * one UFFDIO_COPY. It serves one client, which has one region.
 */
#include <err.h>
#include <fcntl.h>
#include <linux/userfaultfd.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#define PAGE 4096

static int accept_client(const char *path, uint64_t *base)
{
	static const char key[] = "\"base_host_virt_addr\":";
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	_Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(int))];
	char text[1024] = "";
	struct iovec room = { text, sizeof(text) - 1 };
	struct msghdr message = { .msg_iov = &room,
				  .msg_iovlen = 1,
				  .msg_control = control,
				  .msg_controllen = sizeof(control) };
	int listener = socket(AF_UNIX, SOCK_STREAM, 0), uffd;

	strncpy(address.sun_path, path, sizeof(address.sun_path) - 1);
	if (bind(listener, (struct sockaddr *)&address, sizeof(address)) || listen(listener, 1) ||
	    write(STDERR_FILENO, "ready\n", 6) < 0 ||
	    recvmsg(accept(listener, NULL, NULL), &message, 0) <= 0 || !CMSG_FIRSTHDR(&message) ||
	    !strstr(text, key))
		err(1, "%s", path);
	memcpy(&uffd, CMSG_DATA(CMSG_FIRSTHDR(&message)), sizeof(uffd));
	*base = strtoull(strstr(text, key) + strlen(key), NULL, 10);
	return uffd;
}

int main(int argc, char **argv)
{
	int raw = argc == 3 ? open(argv[1], O_RDONLY) : -1, uffd;
	static char page[PAGE];
	struct uffd_msg message;
	uint64_t base;

	if (raw < 0)
		errx(2, "usage: one-page-handler RAW SOCKET");
	uffd = accept_client(argv[2], &base);
	/* Blocking reads spare it a poll() for each fault. */
	fcntl(uffd, F_SETFL, 0);
	while (read(uffd, &message, sizeof(message)) > 0) {
		uint64_t address = message.arg.pagefault.address / PAGE * PAGE;
		struct uffdio_copy copy = { .dst = address, .src = (uintptr_t)page, .len = PAGE };

		if (pread(raw, page, PAGE, address - base) != PAGE ||
		    ioctl(uffd, UFFDIO_COPY, &copy))
			err(1, "UFFDIO_COPY");
	}
	return 1;
}
