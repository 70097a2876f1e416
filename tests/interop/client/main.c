/*
 * Usage: client RAW anonymous|shmem|huge|minor FEATURES
 *
 * Maps and registers memory as large as RAW, prints its address, and then takes one command a line
 * and answers each with a line. The test writes the JSON, so it can be of any version, or broken.
 */
#include <fcntl.h>
#include <inttypes.h>
#include <linux/userfaultfd.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#include "tests/interop/client/client.h"

static struct guest guest;
static int uffd, server = -1, backing = -1;

static void map_memory(const char *kind)
{
	bool huge = !strcmp(kind, "huge"),
	     shared = !strcmp(kind, "shmem") || !strcmp(kind, "minor");
	size_t size_bytes = guest.page_count * PAGE;
	int flags = shared ? MAP_SHARED :
			     MAP_PRIVATE | MAP_ANONYMOUS | (huge ? MAP_HUGETLB : MAP_NORESERVE);

	if (shared) {
		backing = memfd_create("guest", 0);
		require(!ftruncate(backing, size_bytes));
	}
	guest.memory = mmap(NULL, size_bytes, PROT_READ | PROT_WRITE, flags, backing, 0);
	require(guest.memory != MAP_FAILED);
}

static void register_memory(bool minor, uint64_t features)
{
	struct uffdio_api api = { .api = UFFD_API,
				  .features = features | (minor ? UFFD_FEATURE_MINOR_SHMEM : 0) };
	struct uffdio_register request = {
		.range = { (uintptr_t)guest.memory, guest.page_count * PAGE },
		.mode = UFFDIO_REGISTER_MODE_MISSING | (minor ? UFFDIO_REGISTER_MODE_MINOR : 0),
	};
	int device = open("/dev/userfaultfd", O_RDWR);

	uffd = device < 0 ? syscall(SYS_userfaultfd, O_NONBLOCK) :
			    ioctl(device, USERFAULTFD_IOC_NEW, O_NONBLOCK);
	require(uffd >= 0 && !ioctl(uffd, UFFDIO_API, &api) &&
		!ioctl(uffd, UFFDIO_REGISTER, &request));
}

static void connect_to(const char *path)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };

	strncpy(address.sun_path, path, sizeof(address.sun_path) - 1);
	server = socket(AF_UNIX, SOCK_STREAM, 0);
	require(!connect(server, (struct sockaddr *)&address, sizeof(address)));
}

/* The server may have refused us already, which is for the test to find out. */
static void send_text(const char *text, bool with_uffd)
{
	_Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(uffd))] = { 0 };
	struct iovec data = { (void *)text, strlen(text) };
	struct msghdr message = { .msg_iov = &data,
				  .msg_iovlen = 1,
				  .msg_control = control,
				  .msg_controllen = sizeof(control) };
	struct cmsghdr *rights = (struct cmsghdr *)control;

	*rights = (struct cmsghdr){ .cmsg_len = CMSG_LEN(sizeof(uffd)),
				    .cmsg_level = SOL_SOCKET,
				    .cmsg_type = SCM_RIGHTS };
	memcpy(CMSG_DATA(rights), &uffd, sizeof(uffd));
	if (!with_uffd)
		message.msg_controllen = 0;
	sendmsg(server, &message, MSG_NOSIGNAL);
}

/* Returns how many pages differ from the image at file_page, or from zeros if that is negative. */
static long count_wrong(long page, long count, long file_page)
{
	static const uint8_t zeros[PAGE];
	long wrong = 0;

	for (long i = 0; i < count; i++)
		wrong += !!memcmp(guest.memory + (page + i) * PAGE,
				  file_page < 0 ? zeros : guest.expected + (file_page + i) * PAGE,
				  PAGE);
	return wrong;
}

/* Returns the signal that killed a child which checked the pages, or the number that were wrong. */
static long check_in_child(long page, long count)
{
	pid_t child = fork();
	int status;

	if (!child)
		_exit(!!count_wrong(page, count, page));
	require(waitpid(child, &status, 0) == child);
	return WIFSIGNALED(status) ? -WTERMSIG(status) : WEXITSTATUS(status);
}

static long now_ns(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1000000000 + now.tv_nsec;
}

static struct touch {
	long page;
	bool write;
} * touches;
static size_t touch_count;

static void load_trace(const char *path)
{
	FILE *file = fopen(path, "r");
	char line[64], *end;

	require(file && (touches = calloc(guest.page_count, sizeof(*touches))));
	while (fgets(line, sizeof(line), file) && touch_count < guest.page_count) {
		long page = strtol(line, &end, 10);

		if (end != line)
			touches[touch_count++] = (struct touch){ page, end[1] == 'w' };
	}
	fclose(file);
}

/* Times the handshake and the trace. Then checks the pages. */
static long replay(const char *json)
{
	long start_ns = now_ns(), elapsed_ns;

	send_text(json, true);
	for (size_t i = 0; i < touch_count; i++) {
		uint8_t *byte = guest.memory + touches[i].page * PAGE;

		if (touches[i].write)
			__atomic_fetch_add(byte, 0, __ATOMIC_SEQ_CST);
		else
			(void)*(volatile uint8_t *)byte;
	}
	elapsed_ns = now_ns() - start_ns;
	for (size_t i = 0; i < touch_count; i++)
		require(!count_wrong(touches[i].page, 1, touches[i].page));
	return elapsed_ns;
}

static long obey(const char *verb, char *text)
{
	char *rest = text;
	long first = strtol(rest, &rest, 10), second = strtol(rest, &rest, 10),
	     third = strtol(rest, &rest, 10);

	if (!strcmp(verb, "connect"))
		connect_to(text);
	else if (!strcmp(verb, "send") || !strcmp(verb, "send-uffd"))
		send_text(text, verb[strlen("send")]);
	else if (!strcmp(verb, "close"))
		return close(server);
	else if (!strcmp(verb, "close-uffd"))
		return close(uffd);
	else if (!strcmp(verb, "block"))
		return fcntl(uffd, F_SETFL, 0);
	else if (!strcmp(verb, "check"))
		return count_wrong(first, second, third);
	else if (!strcmp(verb, "fork"))
		return check_in_child(first, second);
	else if (!strcmp(verb, "advise"))
		return madvise(guest.memory + first * PAGE, second * PAGE, (int)third);
	else if (!strcmp(verb, "cache")) /* puts a page of the image in the page cache, unmapped */
		return pwrite(backing, guest.expected + second * PAGE, PAGE, first * PAGE) != PAGE;
	else if (!strcmp(verb, "stress"))
		stress(&guest, first, second);
	else if (!strcmp(verb, "trace"))
		load_trace(text);
	else if (!strcmp(verb, "replay"))
		return replay(text);
	else
		return -1;
	return 0;
}

int main(int argc, char **argv)
{
	size_t capacity = 0;
	struct stat status;
	char *line = NULL;
	int raw;

	require(argc == 4 && (raw = open(argv[1], O_RDONLY)) >= 0 && !fstat(raw, &status));
	guest.page_count = status.st_size / PAGE;
	guest.expected = mmap(NULL, status.st_size, PROT_READ, MAP_PRIVATE, raw, 0);
	map_memory(argv[2]);
	register_memory(!strcmp(argv[2], "minor"), strtoull(argv[3], NULL, 0));

	setlinebuf(stdout);
	printf("%" PRIuPTR "\n", (uintptr_t)guest.memory);
	while (getline(&line, &capacity, stdin) > 0) {
		char *text = line, *verb;

		*strchrnul(line, '\n') = '\0';
		verb = strsep(&text, " ");
		printf("%ld\n", obey(verb, text ?: verb));
	}
	free(line);
	return 0;
}
