/* Recognizes disk images that are not raw, which a guest's first write would destroy. */
#pragma once

#include "snapshot-format/storage/bytes.h"

#define SECTOR_BYTES 512

/* Fails, and says how to convert it, if the image starts or ends as one of another format does. */
int disk_check_raw(struct byte_source *image, bool writable, struct error *err);
