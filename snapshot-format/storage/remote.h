/* An object on a server as a byte source. docs/remote.md says how it behaves. */
#pragma once

#include "snapshot-format/storage/bytes.h"

/* Has no thread running when it returns, so the caller may fork. Later failures are ENODATA. */
struct byte_source *remote_open(const char *location, struct error *err);
