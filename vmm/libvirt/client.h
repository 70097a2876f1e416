/* Asks a libvirt daemon for things, through its client library. */
#pragma once

#include "snapshot-format/base/util.h"

/* Starts a transient domain. `uri` is NULL for libvirt's default. */
int libvirt_create_domain(const char *uri, const char *xml, struct error *err);
