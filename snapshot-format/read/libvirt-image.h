/* The file of `virsh save`: a header of libvirt's, its XML, and then a snapshot. */
#pragma once

#include "snapshot-format/storage/bytes.h"

#define LIBVIRT_MAGIC_START "LibvirtQ"

/* Takes over bytes. Returns the snapshot within, or the same bytes if they are no such file. */
struct byte_source *libvirt_image_unwrap(struct byte_source *bytes, struct error *err);
