/* docker://[REGISTRY/]NAME[:TAG][@sha256:HEX], as Docker reads it. A ~N after it is an ancestor. */
#pragma once

#include "snapshot-format/base/digest.h"

#define DOCKER_HUB "docker.io"

struct reference {
	char host[256], name[256];
	char tag[129]; /* "latest" if none was given */
	struct pin manifest;
	unsigned int ancestor; /* 0 for the snapshot itself */
};

struct reference_text {
	char text[704];
};

int reference_parse(struct reference *reference, const char *location, struct error *err);

/* With its digest if it has one, and otherwise with its tag. */
struct reference_text reference_format(const struct reference *reference);
