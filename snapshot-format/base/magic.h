/* The first and the last words of a snapshot. */
#pragma once

#define HEADER_MAGIC "THAWSNAP"
#define FOOTER_MAGIC "THAWFOOT"
#define MAGIC_BYTES  8
