/* Writes a definition as libvirt's XML. */
#pragma once

#include "vmm/libvirt/definition.h"

/* Returns text to be given to free(). */
char *definition_to_xml(const struct definition *definition, struct error *err);
