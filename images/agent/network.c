/* The image of a container has no tools to set up a network with. */
#include <arpa/inet.h>
#include <err.h>
#include <net/if.h>
#include <net/route.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "images/agent/agent.h"

static void set_address(struct sockaddr *address, in_addr_t value)
{
	struct sockaddr_in inet = { .sin_family = AF_INET, .sin_addr.s_addr = value };

	memcpy(address, &inet, sizeof(inet));
}

static bool bring_up(int fd, struct ifreq request)
{
	request.ifr_flags = IFF_UP | IFF_MULTICAST;
	return !ioctl(fd, SIOCSIFFLAGS, &request);
}

static void add_address(int fd, const char *text)
{
	struct ifreq address = { .ifr_name = "eth0" }, mask = address;
	const char *slash = strchr(text, '/');
	char number[INET_ADDRSTRLEN], *end;
	unsigned long bits = slash ? strtoul(slash + 1, &end, 10) : 0;
	in_addr_t value;

	snprintf(number, sizeof(number), "%.*s", (int)strcspn(text, "/"), text);
	if (!bits || bits > 32 || *end || inet_pton(AF_INET, number, &value) != 1) {
		warnx("THAW_ADDRESS is written as in 10.0.0.2/24, not '%s'", text);
		return;
	}
	set_address(&address.ifr_addr, value);
	set_address(&mask.ifr_netmask, htonl(INADDR_BROADCAST << (32 - bits)));
	if (ioctl(fd, SIOCSIFADDR, &address) || ioctl(fd, SIOCSIFNETMASK, &mask) ||
	    !bring_up(fd, address))
		warn("cannot give eth0, which comes with --net, the address %s", text);
}

static void add_gateway(int fd, const char *text)
{
	struct rtentry route = { .rt_flags = RTF_UP | RTF_GATEWAY };
	in_addr_t value;

	if (inet_pton(AF_INET, text, &value) != 1) {
		warnx("THAW_GATEWAY is written as in 10.0.0.1, not '%s'", text);
		return;
	}
	set_address(&route.rt_dst, INADDR_ANY);
	set_address(&route.rt_genmask, INADDR_ANY);
	set_address(&route.rt_gateway, value);
	if (ioctl(fd, SIOCADDRT, &route))
		warn("cannot use %s as the gateway", text);
}

/* The kernel passes the options that it does not know as the environment. */
void network_configure(void)
{
	const char *address = getenv("THAW_ADDRESS"), *gateway = getenv("THAW_GATEWAY");
	int fd = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0);

	if (fd < 0)
		return;
	bring_up(fd, (struct ifreq){ .ifr_name = "lo" });
	if (address)
		add_address(fd, address);
	if (gateway)
		add_gateway(fd, gateway);
	close(fd);
}
