#include "vmm/devices/tap.h"

#include <fcntl.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#define TUN "/dev/net/tun"

static int explain(const char *name, struct error *err)
{
	switch (errno) {
	case EBUSY:
		return fail(
			err, EBUSY,
			"the tap device %s is in use; give each guest its own, with --net or in a network namespace",
			name);
	case EINVAL:
		return fail(err, EINVAL,
			    "%s is not a tap device with one queue; name one with --net", name);
	case EPERM:
		return fail(
			err, EPERM,
			"the tap device %s is not yours; make it with 'sudo ip tuntap add %s mode tap user $USER'",
			name, name);
	default:
		return fail_errno(err, "cannot attach to the tap device %s", name);
	}
}

static bool configure(int fd, int header_bytes)
{
	return !ioctl(fd, TUNSETVNETHDRSZ, &header_bytes) && !ioctl(fd, TUNSETOFFLOAD, 0) &&
	       !fcntl(fd, F_SETFL, O_NONBLOCK);
}

int tap_adopt(int fd, char name[TAP_NAME_BYTES], int header_bytes, struct error *err)
{
	struct ifreq request = { 0 };

	if (!ioctl(fd, TUNGETIFF, &request) && request.ifr_flags & IFF_VNET_HDR &&
	    configure(fd, header_bytes)) {
		memcpy(name, request.ifr_name, TAP_NAME_BYTES);
		return fd;
	}
	close(fd);
	return fail(
		err, EINVAL,
		"descriptor %d is not a tap device with virtio headers; use an interface of model virtio",
		fd);
}

int tap_open(const char *name, int header_bytes, struct error *err)
{
	struct ifreq request = { .ifr_flags = IFF_TAP | IFF_NO_PI | IFF_VNET_HDR };
	int fd;

	/* For root the kernel would make one, which would be down and lead nowhere. */
	if (!if_nametoindex(name))
		return fail(
			err, ENODEV,
			"there is no tap device %s; name another with --net, or make it with 'sudo ip tuntap add %s mode tap user $USER'",
			name, name);
	fd = open(TUN, O_RDWR | O_CLOEXEC);
	if (fd < 0)
		return fail_errno(err, "cannot open " TUN);
	strncpy(request.ifr_name, name, sizeof(request.ifr_name) - 1);
	if (!ioctl(fd, TUNSETIFF, &request) && configure(fd, header_bytes))
		return fd;
	explain(name, err);
	close(fd);
	return -1;
}

bool parse_mac(const char *text, uint8_t mac[MAC_BYTES])
{
	uint8_t any = 0;

	for (size_t i = 0; i < MAC_BYTES; i++, text += 3) {
		if (strspn(text, "0123456789abcdefABCDEF") != 2 ||
		    (i + 1 < MAC_BYTES ? text[2] != ':' && text[2] != '-' : text[2]))
			return false;
		any |= mac[i] = strtoul(text, NULL, 16);
	}
	return any && !(*mac & 1);
}
