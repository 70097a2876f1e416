/*
 * Runs in the Linux guest of the VM tests.
 *
 *   probe churn MIB   keeps every CPU busy shuffling pages, and answers each line of input with a
 *                     checksum that shuffling does not change
 *   probe victim CPU  prints the physical page of a secret, and reads it once /tmp/go exists
 *   probe random 0    waits for a line of input, and prints the first random bytes after it
 *   probe thrash MIB  rewrites and checks that much of /dev/vda, until /tmp/stop exists
 *   probe echo PORT   echoes one vsock connection, and says how it ended
 *   probe call PORT   likewise, but connects to the host
 *   probe shout PORT  sends the host 400,000 zeros
 *   probe elder PORT  answers on that vsock port of the first process as an older agent does
 *   probe waiter 0    waits for each wake, and answers it with what it then reads from /tmp/reply
 *   probe crowd COUNT makes that many connections to the host's port 7 at once, and sends on each
 *   probe sandbox 0   does with no privilege what a sandbox does: namespaces, an overlay, a root
 *   probe hog 0       takes memory until it is killed
 *   probe inspect 0   prints the attributes of the file /capable
 *   probe hold BITS   keeps the vector registers of AVX or AVX-512 filled until /tmp/go exists,
 *                     and fails if they have changed by then
 */
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/random.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <sys/xattr.h>
#include <time.h>
#include <unistd.h>

#include <linux/vm_sockets.h>

#define PAGE_WORDS 512
#define MAX_CPUS   32

struct page {
	uint64_t words[PAGE_WORDS];
};

struct shuffler {
	pthread_mutex_t lock;
	int cpu;
	struct page *pages;
	size_t page_count;
	_Atomic uint64_t swaps;
};

static atomic_bool summing;

static uint64_t step(uint64_t value)
{
	return value * UINT64_C(6364136223846793005) + 1;
}

static void run_on(int cpu)
{
	cpu_set_t set;

	CPU_ZERO(&set);
	CPU_SET(cpu, &set);
	if (sched_setaffinity(0, sizeof(set), &set))
		abort();
}

static struct page *make_pages(size_t count, uint64_t value)
{
	struct page *pages = mmap(NULL, count * sizeof(*pages), PROT_READ | PROT_WRITE,
				  MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	if (pages == MAP_FAILED)
		abort();
	for (size_t i = 0; i < count * PAGE_WORDS; i++)
		pages[i / PAGE_WORDS].words[i % PAGE_WORDS] = i % 8 ? value : (value = step(value));
	return pages;
}

static uint64_t physical_page(const struct page *page)
{
	int fd = open("/proc/self/pagemap", O_RDONLY);
	uint64_t entry;

	if (pread(fd, &entry, sizeof(entry), (uintptr_t)page / sizeof(*page) * sizeof(entry)) < 0)
		abort();
	close(fd);
	return entry & ((UINT64_C(1) << 55) - 1);
}

static void *shuffle(void *argument)
{
	struct shuffler *shuffler = argument;

	run_on(shuffler->cpu);
	for (uint64_t random = 1;; shuffler->swaps++) {
		struct page *a =
			&shuffler->pages[((random = step(random)) >> 32) % shuffler->page_count];
		struct page *b =
			&shuffler->pages[((random = step(random)) >> 32) % shuffler->page_count];
		struct page spare;

		while (summing)
			usleep(10000);
		pthread_mutex_lock(&shuffler->lock);
		spare = *a;
		*a = *b;
		*b = spare;
		pthread_mutex_unlock(&shuffler->lock);
	}
	return NULL;
}

static uint64_t sum_pages(struct shuffler *shuffler)
{
	uint64_t total = 0;

	pthread_mutex_lock(&shuffler->lock);
	for (size_t i = 0; i < shuffler->page_count; i++) {
		uint64_t hash = 0;

		for (size_t n = 0; n < PAGE_WORDS; n++)
			hash = step(hash ^ hash >> 32 ^ shuffler->pages[i].words[n]);
		total += hash;
	}
	pthread_mutex_unlock(&shuffler->lock);
	return total;
}

/* So that an answer also shows that every CPU is still at work. */
static void wait_for_progress(const struct shuffler *shuffler)
{
	for (uint64_t goal = shuffler->swaps + 100; shuffler->swaps < goal;)
		usleep(10000);
}

static int churn(int size_mib)
{
	static struct shuffler shufflers[MAX_CPUS];
	int cpus = (int)sysconf(_SC_NPROCESSORS_ONLN);
	pthread_t thread;
	char line[16];

	for (int i = 0; i < cpus; i++) {
		size_t count = ((size_t)size_mib << 20) / sizeof(struct page) / cpus;

		shufflers[i] = (struct shuffler){ .lock = PTHREAD_MUTEX_INITIALIZER,
						  .cpu = i,
						  .pages = make_pages(count, i),
						  .page_count = count };
	}
	for (int i = 0; i < cpus; i++) {
		if (pthread_create(&thread, NULL, shuffle, &shufflers[i]))
			abort();
	}
	do {
		uint64_t total = 0;

		summing = true;
		for (int i = 0; i < cpus; i++)
			total += sum_pages(&shufflers[i]);
		summing = false;
		for (int i = 0; i < cpus; i++)
			wait_for_progress(&shufflers[i]);
		printf("sum %" PRIx64 " at page %" PRIu64 ".\n", total,
		       physical_page(&shufflers->pages[shufflers->page_count / 2]));
	} while (fgets(line, sizeof(line), stdin));
	return 0;
}

static int victim(int cpu)
{
	const volatile struct page *secret;

	run_on(cpu);
	secret = make_pages(1, 42);
	printf("secret at page %" PRIu64 ".\n", physical_page((const struct page *)secret));
	while (access("/tmp/go", F_OK))
		usleep(50000);
	return secret->words[0] != step(42);
}

static int first_random(int unused)
{
	uint64_t value;

	puts("waiting");
	if (getchar() < 0 || getrandom(&value, sizeof(value), 0) < 0)
		return 1;
	printf("random %" PRIx64 ".\n", value);
	return 0;
}

/* Each piece is checked a whole round after it was written. */
static int thrash(int size_mib)
{
	enum {
		PIECE_PAGES = 64,
		PIECE_BYTES = PIECE_PAGES * sizeof(struct page)
	};
	struct page *got = make_pages(PIECE_PAGES, 0);
	int fd = open("/dev/vda", O_RDWR | O_DIRECT);
	off_t count = ((off_t)size_mib << 20) / PIECE_BYTES;

	for (off_t n = 0; n < 2 * count || access("/tmp/stop", F_OK); n++) {
		struct page *old = make_pages(PIECE_PAGES, n - count),
			    *new = make_pages(PIECE_PAGES, n);
		off_t offset = n % count * PIECE_BYTES;

		if (pread(fd, got, PIECE_BYTES, offset) != PIECE_BYTES ||
		    (n >= count && memcmp(got, old, PIECE_BYTES) != 0) ||
		    pwrite(fd, new, PIECE_BYTES, offset) != PIECE_BYTES)
			return 1;
		munmap(old, PIECE_BYTES);
		munmap(new, PIECE_BYTES);
		if (n % count == count - 1)
			puts("round");
	}
	return 0;
}

static int echo_all(int fd)
{
	static char data[65536];
	ssize_t size_bytes;

	while ((size_bytes = read(fd, data, sizeof(data))) > 0 &&
	       write(fd, data, size_bytes) == size_bytes)
		continue;
	printf("ended: %s.\n", size_bytes ? strerror(errno) : "closed");
	return 0;
}

static int echo(int port)
{
	struct sockaddr_vm address = { .svm_family = AF_VSOCK,
				       .svm_port = port,
				       .svm_cid = VMADDR_CID_ANY };
	int fd = socket(AF_VSOCK, SOCK_STREAM, 0);

	if (bind(fd, (struct sockaddr *)&address, sizeof(address)) || listen(fd, 1))
		return 1;
	puts("listening");
	return echo_all(accept(fd, NULL, NULL));
}

static int take_listener(int port)
{
	int first = (int)syscall(SYS_pidfd_open, 1, 0);

	for (int number = 0; number < 16; number++) {
		int fd = (int)syscall(SYS_pidfd_getfd, first, number, 0);
		struct sockaddr_vm address = { 0 };
		socklen_t size_bytes = sizeof(address);

		if (!getsockname(fd, (struct sockaddr *)&address, &size_bytes) &&
		    address.svm_port == (unsigned int)port)
			return fd;
	}
	errx(1, "nothing listens on %d", port);
}

/* Its greeting is empty, and its answer to a wake-up is one byte. */
static int elder(int port)
{
	static const uint8_t hello[8] = { 1 }, awake[9] = { 3, [4] = 1, [8] = 1 };
	int listener = take_listener(port);
	char wake[48];

	puts("listening");
	for (int fd; (fd = accept(listener, NULL, NULL)) >= 0; close(fd)) {
		send(fd, hello, sizeof(hello), MSG_NOSIGNAL);
		while (recv(fd, wake, sizeof(wake), MSG_WAITALL) == sizeof(wake))
			send(fd, awake, sizeof(awake), MSG_NOSIGNAL);
	}
	return 1;
}

static int waiter(int unused)
{
	struct sockaddr_un address = { AF_UNIX, "/.thaw/wake" };
	int fd = socket(AF_UNIX, SOCK_STREAM, 0);
	char line[64];

	if (connect(fd, (struct sockaddr *)&address, sizeof(address)) || daemon(0, 0))
		err(1, "cannot wait for a wake");
	while (read(fd, line, sizeof(line)) == strlen("wake\n") && !memcmp(line, "wake\n", 5)) {
		int reply = open("/tmp/reply", O_RDONLY);

		unlink("/tmp/reply");
		send(fd, line, read(reply, line, sizeof(line)), MSG_NOSIGNAL);
		close(reply);
	}
	return 1;
}

/* With a buffer that is smaller than the host's. */
static int connect_to_host(int port)
{
	struct sockaddr_vm address = { .svm_family = AF_VSOCK,
				       .svm_port = port,
				       .svm_cid = VMADDR_CID_HOST };
	int fd = socket(AF_VSOCK, SOCK_STREAM, 0);

	if (setsockopt(fd, AF_VSOCK, SO_VM_SOCKETS_BUFFER_SIZE, &(uint64_t){ 32768 },
		       sizeof(uint64_t)) ||
	    connect(fd, (struct sockaddr *)&address, sizeof(address)))
		return -1;
	return fd;
}

static int call(int port)
{
	int fd = connect_to_host(port);

	return fd < 0 ? 1 : echo_all(fd);
}

static int shout(int port)
{
	static const char zeros[400000];

	return write(connect_to_host(port), zeros, sizeof(zeros)) != sizeof(zeros);
}

static int crowd(int count)
{
	for (int i = 0; i < count; i++) {
		int fd = connect_to_host(7);

		if (fd < 0 || dprintf(fd, "%d", i) < 0 || (i % 2 && close(fd)))
			return 1;
	}
	return 0;
}

static bool write_text(const char *path, const char *text)
{
	int fd = open(path, O_WRONLY);

	return write(fd, text, strlen(text)) > 0 && !close(fd);
}

static int sandbox(int unused)
{
	static const char *const folders[] = { "lower", "upper", "work", "root" };

	if (setgid(1000) || setuid(1000) || prctl(PR_SET_DUMPABLE, 1) ||
	    unshare(CLONE_NEWUSER | CLONE_NEWNS | CLONE_NEWNET) ||
	    !write_text("/proc/self/setgroups", "deny") ||
	    !write_text("/proc/self/uid_map", "0 1000 1") ||
	    !write_text("/proc/self/gid_map", "0 1000 1") ||
	    mount("none", "/tmp", "tmpfs", 0, NULL) || chdir("/tmp"))
		err(1, "namespaces");
	for (size_t i = 0; i < sizeof(folders) / sizeof(*folders); i++)
		mkdir(folders[i], 0700);
	if (mount("none", "root", "overlay", 0, "lowerdir=lower,upperdir=upper,workdir=work"))
		err(1, "overlay");
	if (open("/dev/net/tun", O_RDWR) < 0 || open("/dev/fuse", O_RDWR) < 0)
		err(1, "devices");
	if (chdir("root") || syscall(SYS_pivot_root, ".", ".") || umount2(".", MNT_DETACH))
		err(1, "pivot_root");
	return !access("/bin", F_OK);
}

static int hog(int unused)
{
	while (make_pages(1024, 0))
		continue;
	return 1;
}

static int inspect(int unused)
{
	char names[1024];
	ssize_t names_bytes = listxattr("/capable", names, sizeof(names));

	for (char *name = names; name < names + names_bytes; name += strlen(name) + 1) {
		uint8_t value[256];
		ssize_t size_bytes = getxattr("/capable", name, value, sizeof(value));

		printf("%s=", name);
		for (ssize_t i = 0; i < size_bytes; i++)
			printf("%02x", value[i]);
		putchar('\n');
	}
	return 0;
}

#define SIXTEEN	   "0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15"
#define THIRTY_TWO SIXTEEN ",16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31"

#define EACH(numbers, instruction) ".irp n," numbers "; " instruction "; .endr;"

/* One statement, since the C library has its own uses for these registers. */
#define HOLD(load, store, from, to, nap)                                                     \
	__asm__ volatile(load "1: mov $35, %%eax; mov %2, %%rdi; xor %%esi, %%esi; syscall;" \
			      "mov $21, %%eax; mov %3, %%rdi; syscall; test %%eax, %%eax;"   \
			      "jnz 1b;" store                                                \
			 :                                                                   \
			 : "r"(from), "r"(to), "r"(nap), "r"("/tmp/go")                      \
			 : "rax", "rcx", "rsi", "rdi", "r11", "cc", "memory")

/* On a CPU that runs nothing else, Linux leaves them in the vCPU while we sleep. */
static int hold(int bits)
{
	struct page *from = make_pages(1, 7), *to = make_pages(1, 7);
	const struct timespec nap = { .tv_nsec = 100000000 };

	memset(to, 0, bits == 512 ? 32 * 64 + 8 * 8 : 16 * 32);
	run_on((int)sysconf(_SC_NPROCESSORS_CONF) - 1);
	puts("holding");
	if (bits == 512)
		HOLD(EACH(THIRTY_TWO, "vmovdqu64 \\n*64(%0), %%zmm\\n")
			     EACH("0,1,2,3,4,5,6,7", "kmovq 2048+\\n*8(%0), %%k\\n"),
		     EACH(THIRTY_TWO, "vmovdqu64 %%zmm\\n, \\n*64(%1)")
			     EACH("0,1,2,3,4,5,6,7", "kmovq %%k\\n, 2048+\\n*8(%1)"),
		     from, to, &nap);
	else
		HOLD(EACH(SIXTEEN, "vmovdqu \\n*32(%0), %%ymm\\n"),
		     EACH(SIXTEEN, "vmovdqu %%ymm\\n, \\n*32(%1)"), from, to, &nap);
	return memcmp(from, to, sizeof(*to)) != 0;
}

int main(int argc, char **argv)
{
	static const struct {
		const char *name;
		int (*run)(int number);
	} verbs[] = { { "churn", churn },   { "victim", victim },   { "random", first_random },
		      { "thrash", thrash }, { "echo", echo },	    { "call", call },
		      { "shout", shout },   { "crowd", crowd },	    { "sandbox", sandbox },
		      { "hog", hog },	    { "inspect", inspect }, { "hold", hold },
		      { "elder", elder },   { "waiter", waiter } };

	setlinebuf(stdout);
	for (size_t i = 0; argc == 3 && i < sizeof(verbs) / sizeof(*verbs); i++) {
		if (!strcmp(argv[1], verbs[i].name))
			return verbs[i].run((int)strtol(argv[2], NULL, 10));
	}
	fputs("usage: probe VERB NUMBER\n", stderr);
	return 2;
}
