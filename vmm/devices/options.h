/* The devices that a user asks for, and what each is to be connected to on the host. */
#pragma once

#include <string.h>

#include "snapshot-format/base/util.h"
#include "vmm/devices/disk/options.h"

#define MAX_NETS  4
#define MAC_BYTES 6

enum net_kind {
	NET_TAP, /* with no name, a restored card has the tap that it was saved with, or none */
	NET_USER,
	NET_NONE,
};

struct net_options {
	enum net_kind kind;
	bool reaches_loopback; /* of the host, for NET_USER */
	const char *tap;       /* not terminated */
	size_t tap_bytes;
	uint8_t mac[MAC_BYTES]; /* zeros for a random one, or the saved one */
	int fd;			/* of a tap that is open already, to be taken over; 0 for none */
};

static inline bool net_has_mac(const struct net_options *net)
{
	return memcmp(net->mac, (uint8_t[MAC_BYTES]){ 0 }, MAC_BYTES) != 0;
}

/* Every new machine has these, unless it is told otherwise. */
enum standard_device {
	STANDARD_BALLOON,
	STANDARD_RNG,
	STANDARD_VSOCK,
	STANDARD_VMGENID,
};

/*
 * For a restore these rebind the saved devices, in order, but for embedded disks. They may be
 * fewer.
 */
struct device_options {
	struct disk_options disks[MAX_DISKS];
	struct net_options nets[MAX_NETS];
	unsigned int disk_count, net_count;
	int scratch_fds[MAX_DISKS]; /* by slot: unless 0, an empty file that a disk takes for its
				       writes */
	const char *vsock_path;	    /* may be NULL */
	bool without[STANDARD_VMGENID + 1];
	bool records;	   /* what is read of the disks in the snapshot, for a trace */
	bool ends_on_loss; /* a write that a disk cannot keep ends the machine */
	bool complete;	   /* they may not be fewer */
};
