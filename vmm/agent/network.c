/* The image of a container has no tools to set up a network with. */
#include <arpa/inet.h>
#include <err.h>
#include <linux/rtnetlink.h>
#include <net/if.h>
#include <net/route.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "vmm/agent/agent.h"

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

bool network_has_cards(void)
{
	struct if_nameindex *all = if_nameindex();
	bool found = all && all[0].if_index && all[1].if_index; /* the first is the loopback */

	if (all)
		if_freenameindex(all);
	return found;
}

/*
 * An entry of the list, sent back as a request to delete, names itself. Returns false at the end.
 */
static bool forget_some(int list_fd, int delete_fd)
{
	_Alignas(struct nlmsghdr) char batch[8192];
	ssize_t left_bytes = recv(list_fd, batch, sizeof(batch), 0);
	struct nlmsghdr *entry = (struct nlmsghdr *)batch;

	if (left_bytes <= 0)
		return false;
	for (; NLMSG_OK(entry, left_bytes); entry = NLMSG_NEXT(entry, left_bytes)) {
		if (entry->nlmsg_type != RTM_NEWNEIGH)
			return false;
		if (((struct ndmsg *)NLMSG_DATA(entry))->ndm_state &
		    (NUD_PERMANENT | NUD_NOARP | NUD_INCOMPLETE))
			continue;
		entry->nlmsg_type = RTM_DELNEIGH;
		entry->nlmsg_flags = NLM_F_REQUEST;
		send(delete_fd, entry, entry->nlmsg_len, 0);
	}
	return true;
}

void network_forget_neighbours(void)
{
	struct {
		struct nlmsghdr header;
		struct ndmsg any;
	} request = { .header = { .nlmsg_len = sizeof(request),
				  .nlmsg_type = RTM_GETNEIGH,
				  .nlmsg_flags = NLM_F_REQUEST | NLM_F_DUMP } };
	int list_fd = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_ROUTE);
	int delete_fd = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_ROUTE);

	if (send(list_fd, &request, sizeof(request), 0) > 0) {
		while (forget_some(list_fd, delete_fd))
			continue;
	}
	close(delete_fd);
	close(list_fd);
}
