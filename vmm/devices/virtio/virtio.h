/*
 * What every virtio device has. Each works on a thread of its own, which parks with the vCPUs, so a
 * slow disk or a page that is not loaded holds up nothing else.
 */
#pragma once

#include <linux/virtio_config.h>
#include <linux/virtio_ids.h>
#include <poll.h>

#include "snapshot-format/write/writer.h"
#include "vmm/devices/device.h"
#include "vmm/devices/virtio/queue.h"
#include "vmm/machine/records.h"

#define VIRTIO_QUEUES	    3
#define VIRTIO_CONFIG_BYTES 64

#define FEATURE(bit) (UINT64_C(1) << (bit))

/* Stored as the "virtio" record. */
struct virtio_state {
	uint32_t device_id, status;
	uint64_t offered_features, driver_features;
	uint32_t offered_select, driver_select, queue_select, config_generation;
	uint32_t interrupts, reserved;
	struct virtqueue queues[VIRTIO_QUEUES];
	_Alignas(8) uint8_t config[VIRTIO_CONFIG_BYTES];
};
static_assert(sizeof(struct virtio_state) == 208, "");

/* The first member of a device's own structure. */
struct virtio {
	/* Fixed once it is open. */
	const struct virtio_type *type;
	struct machine *machine;
	unsigned int slot;
	int kick_fd;
	struct virtio_state opened; /* what a rewind goes back to */

	/* Covers the rest, and the device's own members. Its thread has it while it serves. */
	pthread_mutex_t lock;
	/* Taken second, for state.interrupts alone: an interrupt handler must not wait for I/O. */
	pthread_mutex_t interrupt_lock;
	struct virtio_state state;
	bool complained;
	bool last_turn; /* the machine has ended, and the main thread is serving */

	/* The thread's own. */
	struct pollfd *polled; /* what else it waits for; serve() sets them, and sees the results */
	size_t polled_count;
	int retry_ms; /* unless 0, the longest that it waits */
	struct request request;
	unsigned int served[VIRTIO_QUEUES]; /* in this turn */
	bool unfinished;		    /* so the next turn comes at once */

	/* The main thread's. */
	struct thread thread;
};

/* What a device is opened from. The last two are NULL for a new machine. */
struct virtio_origin {
	const struct device_options *options;
	struct buffer *in_use; /* unless NULL, gets the files that it opens; see in-use.h */
	unsigned int number;   /* among the devices of its type */
	struct saved_state *saved;
	struct snapshot *snapshot;
};

/* Only serve() is required. */
struct virtio_type {
	const char *name;
	uint32_t device_id;
	size_t size_bytes; /* of its structure */
	unsigned int queue_count;
	uint64_t features;	  /* all that it can offer */
	uint64_t writable_config; /* a bit for each byte */
	size_t max_polled;

	/* The state is there already: the saved one, or one that offers every feature. */
	int (*open)(struct virtio *virtio, const struct virtio_origin *origin, struct error *err);
	/* Does what can be done without waiting. A failure stops the device until it is reset. */
	int (*serve)(struct virtio *virtio, struct error *err);
	void (*reset)(struct virtio *virtio);
	/* Puts its own members, and its end on the host, back to how open() left them. */
	int (*rewind)(struct virtio *virtio, struct error *err);
	/*
	 * For a rewind to another snapshot. The first checks that this is the same device there,
	 * and changes nothing that the guest sees. The second comes after rewind().
	 */
	int (*aim)(struct virtio *virtio, struct saved_state *saved, struct snapshot *snapshot,
		   struct error *err);
	void (*arrive)(struct virtio *virtio, struct saved_state *saved);
	/* Does what it can of a save while the guest still runs. Takes no lock. */
	int (*before_save)(struct virtio *virtio, const struct progress *progress,
			   struct error *err);
	/* Adds its own records and annexes. */
	int (*save)(struct virtio *virtio, enum save_kind kind, struct snapshot_spec *spec,
		    struct error *err);
	/* The save is over, or never began, and the guest is to go on here. */
	void (*after_save)(struct virtio *virtio);
	/* The machine has ended. Fails if something that the guest wrote or sent is lost. */
	int (*finish)(struct virtio *virtio, int timeout_ms, struct error *err);
	/* Called even if open() failed. */
	void (*close)(struct virtio *virtio);
};

extern const struct virtio_type balloon_type, block_type, net_type, rng_type, vsock_type;

/* The name of the tap that the card in a slot was saved with, once checked. It may be empty. */
const char *net_saved_tap(struct saved_state *saved, unsigned int slot, struct error *err);

bool net_is_on_tap(struct virtio *virtio);

/* `saved` is NULL for a new device. */
struct virtio *virtio_open(const struct virtio_type *type, struct machine *machine,
			   const struct virtio_state *saved, const struct virtio_origin *origin,
			   struct error *err);
int virtio_start(struct virtio *virtio, struct error *err);

/* NOLINTBEGIN(bugprone-macro-parentheses): it declares `each` */
#define for_each_virtio(each, machine) \
	for (struct virtio * each, **at = (machine)->devices->virtio; ((each) = *at); at++)
/* NOLINTEND(bugprone-macro-parentheses) */

/* Those of a type are numbered from 0. Returns NULL if there are too few. */
struct virtio *virtio_find(const struct machine *machine, const struct virtio_type *type,
			   unsigned int number);

/* For its thread: does what can be done now. */
void virtio_take_turn(struct virtio *virtio);

/* The machine must have ended. */
void virtio_close(struct virtio *virtio);

/* Any thread may call these. */
void virtio_kick(struct virtio *virtio);
void virtio_change_interrupts(struct virtio *virtio, uint32_t raise, uint32_t lower);

/* The rest needs the lock. */

bool virtio_is_running(const struct virtio *virtio);
void virtio_config_changed(struct virtio *virtio);

/* Whether to leave the rest of the work, even of a request, to the next turn. */
bool virtio_must_yield(struct virtio *virtio);

/* As virtqueue_peek() and virtqueue_finish(), for virtio->request. The latter returns 0 or -1. */
int virtio_peek(struct virtio *virtio, unsigned int queue, struct error *err);
int virtio_finish(struct virtio *virtio, unsigned int queue, uint32_t written_bytes,
		  struct error *err);

/* Reports a problem, unless the device has reported one: a guest must not fill the host's log. */
void virtio_complain(struct virtio *virtio, const char *consequence, const struct error *err);
