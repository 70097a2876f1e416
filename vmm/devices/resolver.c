/*
 * libslirp would pass a query to the first IPv4 server of resolv.conf. The host may need another of
 * its servers, its search domains, /etc/hosts or a plug-in of NSS, so addresses come from
 * getaddrinfo(), and other records from res_send(). Those block and cannot be cancelled, so each
 * query has a thread that owns all it uses, and may outlast its network.
 */
#include "vmm/devices/resolver.h"

#include <arpa/nameser.h>
#include <ctype.h>
#include <fcntl.h>
#include <linux/virtio_net.h>
#include <net/ethernet.h>
#include <netdb.h>
#include <netinet/ip.h>
#include <netinet/udp.h>
#include <resolv.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define MAX_QUERIES 256

/* For a client that says, with EDNS, that it takes more than NS_PACKETSZ. This fits any frame. */
#define MAX_ANSWER_BYTES 1232

/* getaddrinfo() does not say for how long an address holds. */
#define TTL_S 5

#define NAME_OF_QUESTION (NS_CMPRSFLGS << 8 | NS_HFIXEDSZ)

struct datagram {
	struct virtio_net_hdr_v1 virtio;
	struct ether_header ethernet;
	struct iphdr ip;
	struct udphdr udp;
} __attribute__((packed));

struct query {
	int reply_fd;
	struct datagram head;
	size_t size_bytes, question_end; /* of the message */
	union {
		HEADER header;
		uint8_t bytes[MAX_ANSWER_BYTES];
	} message;
	char name[NS_MAXDNAME]; /* empty unless it could be a host's */
	uint16_t type, class;
};

/* Of the process, so that a rewind does not let a guest have more. */
static atomic_uint query_count;

static uint16_t get16(const uint8_t *bytes)
{
	return bytes[0] << 8 | bytes[1];
}

static void put(struct query *query, uint32_t value, size_t size_bytes)
{
	while (size_bytes--)
		query->message.bytes[query->size_bytes++] = value >> 8 * size_bytes;
}

static bool parse_question(struct query *query)
{
	const uint8_t *bytes = query->message.bytes;
	size_t at = NS_HFIXEDSZ, length = 0;
	bool is_plain = true;

	if (query->size_bytes <= at || query->message.header.qr ||
	    ntohs(query->message.header.qdcount) != 1)
		return false;
	for (size_t label; (label = bytes[at++]);) {
		if (label > NS_MAXLABEL ||
		    at + label >= MIN(query->size_bytes, NS_PACKETSZ / 2 + NS_HFIXEDSZ))
			return false;
		if (length)
			query->name[length++] = '.';
		for (; label--; at++) {
			is_plain &= isalnum(bytes[at]) || bytes[at] == '-' || bytes[at] == '_';
			query->name[length++] = (char)bytes[at];
		}
	}
	if (at + NS_QFIXEDSZ > query->size_bytes)
		return false;
	query->name[is_plain ? length : 0] = '\0';
	query->type = get16(bytes + at);
	query->class = get16(bytes + at + 2);
	query->question_end = at + NS_QFIXEDSZ;
	return true;
}

/* The record of EDNS is a root name, its type, and then the size. */
static size_t room_for_answer(const struct query *query)
{
	const uint8_t *extra = query->message.bytes + query->question_end;

	if (query->size_bytes < query->question_end + 5 || *extra || get16(extra + 1) != ns_t_opt)
		return NS_PACKETSZ;
	return MIN(MAX(get16(extra + 3), NS_PACKETSZ), MAX_ANSWER_BYTES);
}

/* Turns the query into an answer that has no records yet. */
static void start_answer(struct query *query, ns_rcode code)
{
	HEADER *header = &query->message.header;

	*header = (HEADER){ .id = header->id,
			    .rd = header->rd,
			    .qr = 1,
			    .ra = 1,
			    .rcode = code,
			    .qdcount = htons(1) };
	query->size_bytes = query->question_end;
}

static void add_address(struct query *query, const void *address, size_t address_bytes)
{
	if (query->size_bytes + 2 + NS_RRFIXEDSZ + address_bytes > NS_PACKETSZ)
		return;
	put(query, NAME_OF_QUESTION, 2);
	put(query, query->type, 2);
	put(query, ns_c_in, 2);
	put(query, TTL_S, 4);
	put(query, address_bytes, 2);
	memcpy(query->message.bytes + query->size_bytes, address, address_bytes);
	query->size_bytes += address_bytes;
	query->message.header.ancount = htons(ntohs(query->message.header.ancount) + 1);
}

/* It asks for both families, so that a name which has only the other is not called unknown. */
static void look_up(struct query *query)
{
	struct addrinfo *found = NULL;
	int code = getaddrinfo(query->name, NULL, &(struct addrinfo){ .ai_socktype = SOCK_STREAM },
			       &found);

	start_answer(query, !code || code == EAI_NODATA ? ns_r_noerror :
			    code == EAI_NONAME		? ns_r_nxdomain :
							  ns_r_servfail);
	for (const struct addrinfo *each = found; each; each = each->ai_next) {
		if (each->ai_family == AF_INET && query->type == ns_t_a)
			add_address(query, &((struct sockaddr_in *)each->ai_addr)->sin_addr,
				    NS_INADDRSZ);
		if (each->ai_family == AF_INET6 && query->type == ns_t_aaaa)
			add_address(query, &((struct sockaddr_in6 *)each->ai_addr)->sin6_addr,
				    NS_IN6ADDRSZ);
	}
	if (found)
		freeaddrinfo(found);
}

static void pass_on(struct query *query)
{
	size_t room_bytes = room_for_answer(query);
	uint8_t answer[NS_MAXMSG];
	int size_bytes =
		res_send(query->message.bytes, (int)query->size_bytes, answer, sizeof(answer));

	if (size_bytes >= NS_HFIXEDSZ && (size_t)size_bytes <= room_bytes) {
		memcpy(query->message.bytes, answer, size_bytes);
		query->size_bytes = size_bytes;
		return;
	}
	start_answer(query, size_bytes < NS_HFIXEDSZ ? ns_r_servfail : ns_r_noerror);
	query->message.header.tc = size_bytes >= NS_HFIXEDSZ;
}

static uint16_t checksum(struct iphdr header)
{
	uint16_t words[sizeof(header) / 2];
	uint32_t sum = 0;

	memcpy(words, &header, sizeof(header));
	for (size_t i = 0; i < ARRAY_SIZE(words); i++)
		sum += words[i];
	sum = (sum & UINT16_MAX) + (sum >> 16);
	return ~(sum + (sum >> 16));
}

static void reply(struct query *query)
{
	const struct datagram *asked = &query->head;
	size_t udp_bytes = sizeof(struct udphdr) + query->size_bytes;
	struct datagram head = {
		.ethernet.ether_type = htons(ETHERTYPE_IP),
		.ip = { .version = IPVERSION,
			.ihl = sizeof(struct iphdr) / 4,
			.tot_len = htons(sizeof(struct iphdr) + udp_bytes),
			.ttl = IPDEFTTL,
			.protocol = IPPROTO_UDP,
			.saddr = asked->ip.daddr,
			.daddr = asked->ip.saddr },
		.udp = { .source = asked->udp.dest,
			 .dest = asked->udp.source,
			 .len = htons(udp_bytes) },
	};
	struct iovec parts[] = { { &head, sizeof(head) }, { &query->message, query->size_bytes } };

	memcpy(head.ethernet.ether_dhost, asked->ethernet.ether_shost, ETH_ALEN);
	memcpy(head.ethernet.ether_shost, asked->ethernet.ether_dhost, ETH_ALEN);
	head.ip.check = checksum(head.ip);
	sendmsg(query->reply_fd, &(struct msghdr){ .msg_iov = parts, .msg_iovlen = 2 },
		MSG_NOSIGNAL);
}

static void finish(struct query *query)
{
	close_if_open(query->reply_fd);
	free(query);
	query_count--;
}

static void *answer(void *argument)
{
	struct query *query = argument;

	if (*query->name && query->class == ns_c_in && query->message.header.opcode == ns_o_query &&
	    (query->type == ns_t_a || query->type == ns_t_aaaa))
		look_up(query);
	else
		pass_on(query);
	reply(query);
	finish(query);
	return NULL;
}

static bool is_query(const struct datagram *head, uint32_t address)
{
	return head->ethernet.ether_type == htons(ETHERTYPE_IP) &&
	       head->ip.ihl == sizeof(struct iphdr) / 4 && head->ip.protocol == IPPROTO_UDP &&
	       !(head->ip.frag_off & htons(IP_MF | IP_OFFMASK)) &&
	       head->ip.daddr == htonl(address) && head->udp.dest == htons(NS_DEFAULTPORT);
}

/* One that cannot be taken on is dropped, and its sender will ask again. */
bool resolver_take(const uint8_t *frame, size_t size_bytes, uint32_t address, int reply_fd)
{
	const size_t head_bytes = sizeof(struct datagram) - offsetof(struct datagram, ethernet);
	struct datagram head = { 0 };
	struct query *query;
	pthread_t thread;

	if (size_bytes < head_bytes)
		return false;
	memcpy((uint8_t *)&head + offsetof(struct datagram, ethernet), frame, head_bytes);
	if (!is_query(&head, address))
		return false;
	query = query_count < MAX_QUERIES ? calloc(1, sizeof(*query)) : NULL;
	if (!query)
		return true;
	query_count++;
	query->head = head;
	query->size_bytes = MIN(size_bytes - head_bytes, sizeof(query->message));
	memcpy(&query->message, frame + head_bytes, query->size_bytes);
	query->reply_fd = fcntl(reply_fd, F_DUPFD_CLOEXEC, 0);
	if (query->reply_fd < 0 || !parse_question(query) ||
	    pthread_create(&thread, NULL, answer, query))
		finish(query);
	else
		pthread_detach(thread);
	return true;
}
