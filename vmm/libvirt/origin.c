#include "vmm/libvirt/origin.h"

#include <dirent.h>
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/signalfd.h>
#include <sys/stat.h>
#include <unistd.h>

#include "vmm/host/report.h"

#define PIECE_BYTES MIB

int origin_find_fd(struct error *err)
{
	DIR *folder = opendir("/proc/self/fd");
	const struct dirent *entry;
	struct stat status;
	int found = -1;
	uint64_t fd;

	if (!folder)
		return fail_errno(err, "cannot list /proc/self/fd");
	/* Those of our own, and those that the command line named, are closed on exec by now. */
	while (found < 0 && (entry = readdir(folder))) {
		if (parse_number(entry->d_name, &fd) && fd > STDERR_FILENO && !fcntl(fd, F_GETFD) &&
		    (fcntl(fd, F_GETFL) & O_ACCMODE) != O_WRONLY && !fstat(fd, &status) &&
		    (S_ISREG(status.st_mode) || S_ISFIFO(status.st_mode) ||
		     S_ISBLK(status.st_mode)))
			found = fd;
	}
	closedir(folder);
	if (found < 0)
		return fail(
			err, ENOTSUP,
			"thaw does not support migration through libvirt; use 'virsh save' and 'virsh restore'");
	return found;
}

/* Reads from where a file or a pipe stands, into memory at an offset. */
static int copy_rest(int from_fd, int to_fd, uint64_t offset, struct error *err)
{
	struct pollfd input = { .fd = from_fd, .events = POLLIN };
	void *piece = allocate(PIECE_BYTES, err);
	ssize_t got = -1;

	while (piece && (got = read(from_fd, piece, PIECE_BYTES))) {
		if (got < 0 && (errno == EAGAIN || errno == EINTR)) {
			poll(&input, 1, -1);
		} else if (got < 0 || !write_all_at(to_fd, piece, got, offset)) {
			error_set_errno(err, "cannot copy the saved image to memory");
			break;
		} else {
			offset += got;
		}
	}
	free(piece);
	return got ? -1 : 0;
}

/*
 * The copy takes the place of the descriptor, so that its readers need know nothing. The lease ends
 * with the last reference to the open file, which is after any read that is under way.
 */
static int swap_for_copy(struct origin *origin, struct error *err)
{
	int copy_fd = scratch_file(false, err);
	int result = copy_fd < 0 ? -1 : copy_rest(origin->fd, copy_fd, origin->offset, err);

	if (!result && dup3(copy_fd, origin->fd, O_CLOEXEC) < 0)
		result = fail_errno(err, "cannot switch to a copy of the saved image");
	origin->safe = !result;

	close_if_open(copy_fd);
	return result;
}

int origin_make_safe(struct origin *origin, struct error *err)
{
	struct stat status;

	if (!origin->bytes || origin->safe)
		return 0;
	/* A managed save has been unlinked, and after a reset nobody is reading. */
	if ((!fstat(origin->fd, &status) && !status.st_nlink) || !origin->bytes->more_users) {
		fcntl(origin->fd, F_SETLEASE, F_UNLCK);
		return 0;
	}
	lseek(origin->fd, origin->offset, SEEK_SET);
	return swap_for_copy(origin, err);
}

static void on_lease_broken(struct watch *watch)
{
	struct signalfd_siginfo info;
	struct error err;

	if (read(watch->fd, &info, sizeof(info)) > 0 &&
	    origin_make_safe(container_of(watch, struct origin, watch), &err))
		report_error(&err);
}

/* Whoever else opens the file to write to it then waits for us. Only its owner gets a lease. */
static void take_lease(struct origin *origin, struct loop *loop)
{
	sigset_t set;

	sigemptyset(&set);
	sigaddset(&set, SIGIO);
	pthread_sigmask(SIG_BLOCK, &set, NULL);
	origin->watch = (struct watch){ .fd = signalfd(-1, &set, SFD_CLOEXEC | SFD_NONBLOCK),
					.events = POLLIN,
					.ready = on_lease_broken };
	loop_add(loop, &origin->watch);
	if (origin->watch.fd >= 0)
		fcntl(origin->fd, F_SETLEASE, F_RDLCK);
}

struct snapshot *origin_open(struct origin *origin, int fd, const char *name, struct loop *loop,
			     struct error *err)
{
	off_t offset = lseek(fd, 0, SEEK_CUR);

	origin->fd = fd;
	origin->offset = MAX(offset, 0);
	if (offset >= 0) {
		take_lease(origin, loop);
	} else if (swap_for_copy(origin, err)) {
		close(fd);
		return NULL;
	}
	origin->bytes = bytes_from_fd(fd, origin->offset, name, err);
	if (!origin->bytes)
		return NULL;
	return snapshot_open_bytes(bytes_share(origin->bytes), NULL, err);
}

void origin_close(struct origin *origin)
{
	if (origin->watch.ready)
		close_if_open(origin->watch.fd);
	bytes_close(origin->bytes);
}
