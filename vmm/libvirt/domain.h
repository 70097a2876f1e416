/* What libvirt's QEMU driver asks for on the command line that it gives an emulator. */
#pragma once

#include "vmm/devices/options.h"
#include "vmm/host/json.h"
#include "vmm/machine/x86/boot.h"
#include "vmm/machine/x86/layout.h"

/* It borrows from the arguments, and from `parsed`. */
struct domain {
	json_object *parsed; /* the values of the options, in an array */

	/* Only when libvirt is finding out what the emulator can do. */
	const char *probe_socket, *pid_file;

	struct boot_config boot;
	uint64_t ram_bytes;
	struct device_options devices;
	struct {
		const char *id, *node, *file_node;
	} disk_names[MAX_DISKS];
	const char *device_ids[2 * VIRTIO_SLOTS];
	unsigned int device_count;

	int monitor_fd;
	json_object *serial; /* its -chardev, or NULL */

	bool paused, incoming;
	bool no_reboot;	  /* a reboot is the end */
	bool no_shutdown; /* the process outlasts the guest */
	bool changed_disks;
};

/* Refuses whatever thaw cannot do. Call domain_free() afterwards, even if this fails. */
int domain_parse(struct domain *domain, char **arguments, struct error *err);
void domain_free(struct domain *domain);

/* Opens a file to append to, which libvirt may have done for us. */
int domain_open_log(const struct domain *domain, const char *path, struct error *err);
