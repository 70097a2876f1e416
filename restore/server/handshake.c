/* The array is taken an element at a time, so its size does not bound the parser's memory. */
#include "restore/server/handshake.h"

#include <ctype.h>
#include <inttypes.h>
#include <json-c/json.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#define MAX_ELEMENT_BYTES (64 * KIB)

void handshake_init(struct handshake *handshake)
{
	*handshake = (struct handshake){ .uffd.fd = -1 };
}

void handshake_free(struct handshake *handshake)
{
	if (handshake->tokener)
		json_tokener_free(handshake->tokener);
	buffer_free(&handshake->regions);
}

static bool get_number(json_object *object, const char *key, uint64_t *number)
{
	json_object *value = json_object_object_get(object, key);

	if (!json_object_is_type(value, json_type_int) || json_object_get_int64(value) < 0)
		return false;
	*number = json_object_get_uint64(value);
	return true;
}

static int add_region(struct handshake *handshake, json_object *element, struct error *err)
{
	uint64_t host_addr, size_bytes, offset, page_bytes = PAGE_BYTES;
	struct region region;

	if (!get_number(element, "base_host_virt_addr", &host_addr) ||
	    !get_number(element, "size", &size_bytes) || !get_number(element, "offset", &offset))
		return fail(
			err, EPROTO,
			"a region needs base_host_virt_addr, size and offset, as whole numbers");
	/* Before 1.7 there is neither. The second is in bytes too, despite its name. */
	if (!get_number(element, "page_size", &page_bytes))
		get_number(element, "page_size_kib", &page_bytes);
	if (page_bytes != PAGE_BYTES && page_bytes != HUGE_PAGE_BYTES)
		return fail(err, ENOTSUP,
			    "a region has pages of %" PRIu64 " bytes; use 4096 or 2097152",
			    page_bytes);
	if (size_bytes % PAGE_BYTES || offset % PAGE_BYTES)
		return fail(err, EINVAL, "a region's size or offset is not whole pages");
	if (handshake->regions.size_bytes / sizeof(region) == MAX_REGIONS)
		return fail(err, E2BIG, "there are more than %d regions", MAX_REGIONS);

	region = (struct region){ host_addr, offset / PAGE_BYTES, size_bytes / PAGE_BYTES,
				  page_bytes != PAGE_BYTES };
	return buffer_append(&handshake->regions, &region, sizeof(region), err);
}

/* Returns the number of bytes used. */
static ssize_t parse_element(struct handshake *handshake, const char *text, size_t size_bytes,
			     struct error *err)
{
	enum json_tokener_error problem;
	json_object *element;
	ssize_t used;

	handshake->tokener = handshake->tokener ?: json_tokener_new();
	if (!handshake->tokener)
		return fail_errno(err, "cannot make a JSON parser");
	element = json_tokener_parse_ex(handshake->tokener, text, size_bytes);
	problem = json_tokener_get_error(handshake->tokener);
	if (problem == json_tokener_continue)
		return size_bytes;
	if (problem != json_tokener_success)
		return fail(err, EPROTO, "the regions are not JSON (%s)",
			    json_tokener_error_desc(problem));

	used = add_region(handshake, element, err);
	if (!used)
		used = (ssize_t)json_tokener_get_parse_end(handshake->tokener);
	json_object_put(element);
	json_tokener_reset(handshake->tokener);
	handshake->stage = AFTER_ELEMENT;
	handshake->element_bytes = 0;
	return used;
}

static ssize_t parse_punctuation(struct handshake *handshake, char c, struct error *err)
{
	if (c == (handshake->stage == BEFORE_ARRAY ? '[' : ','))
		handshake->stage = IN_ELEMENT;
	else if (c == ']' && handshake->stage == AFTER_ELEMENT)
		handshake->stage = COMPLETE;
	else if (!isspace((unsigned char)c))
		return fail(err, EPROTO, "the message is not a JSON array of regions");
	return 1;
}

int handshake_parse(struct handshake *handshake, const char *text, size_t size_bytes,
		    struct error *err)
{
	for (size_t done = 0; done < size_bytes && handshake->stage != COMPLETE;) {
		bool in_element = handshake->stage == IN_ELEMENT;
		ssize_t used =
			in_element ?
				parse_element(handshake, text + done,
					      MIN(size_bytes - done,
						  MAX_ELEMENT_BYTES + 1 - handshake->element_bytes),
					      err) :
				parse_punctuation(handshake, text[done], err);

		if (used < 0)
			return -1;
		done += used;
		handshake->element_bytes += used;
		if (handshake->element_bytes > MAX_ELEMENT_BYTES)
			return fail(err, EMSGSIZE,
				    "a region is described in more than %" PRIu64 " bytes",
				    MAX_ELEMENT_BYTES);
	}
	return handshake->stage == COMPLETE;
}

/* The first must be the userfaultfd. Any others are closed. */
static int take_descriptors(struct handshake *handshake, struct msghdr *message, struct error *err)
{
	const struct cmsghdr *rights = CMSG_FIRSTHDR(message);
	int fd, result = 0;

	if (!rights && message->msg_flags & MSG_CTRUNC && handshake->uffd.fd < 0)
		return fail(err, EMFILE,
			    "there is no descriptor left for its userfaultfd; raise ulimit -n");
	if (!rights || rights->cmsg_level != SOL_SOCKET || rights->cmsg_type != SCM_RIGHTS)
		return 0;
	for (size_t offset = 0; CMSG_LEN(offset + sizeof(fd)) <= rights->cmsg_len;
	     offset += sizeof(fd)) {
		memcpy(&fd, CMSG_DATA(rights) + offset, sizeof(fd));
		if (!result && handshake->uffd.fd < 0) {
			result = uffd_adopt(&handshake->uffd, fd, err);
			if (!result)
				continue;
			handshake->uffd.fd = -1;
		}
		close(fd);
	}
	return result;
}

int handshake_receive(struct handshake *handshake, int socket_fd, struct error *err)
{
	char text[16 * KIB];
	_Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(int))];
	struct iovec room = { text, sizeof(text) };
	struct msghdr message = { .msg_iov = &room,
				  .msg_iovlen = 1,
				  .msg_control = control,
				  .msg_controllen = sizeof(control) };
	ssize_t size_bytes = recvmsg(socket_fd, &message, MSG_CMSG_CLOEXEC);
	int result;

	if (size_bytes < 0)
		return errno == EAGAIN || errno == EINTR ?
			       0 :
			       fail_errno(err, "cannot read its socket");
	if (take_descriptors(handshake, &message, err))
		return -1;
	if (!size_bytes)
		return fail(err, ECONNRESET,
			    "it hung up before it had sent its regions and a userfaultfd");
	result = handshake_parse(handshake, text, size_bytes, err);
	/* The descriptor may yet come with a later piece, such as a newline. */
	return result > 0 ? handshake->uffd.fd >= 0 : result;
}
