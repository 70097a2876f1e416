# `make help` lists the targets.

CFLAGS ?= -O2 -g
PREFIX ?= /usr/local
LIBDIR ?= $(PREFIX)/lib
PYTHON ?= /usr/bin/python3

WARNINGS := -Wall -Wextra -Wno-unused-parameter -Wshadow -Wformat=2 -Wvla -Wundef \
	-Wstrict-prototypes -Wmissing-prototypes $(if $(CI),-Werror)
LANGUAGE := -std=gnu11 -D_GNU_SOURCE -I. -Isnapshot-format/include -Irestore/include \
	-isystem /usr/share/include/llhttp
LIBRARY_LIBS := -lxxhash -llz4 -lzstd
# Debian 12 packages llhttp only as source. It is linked in, since each library slows every start.
LLHTTP := $(patsubst /usr/share/llhttp/%.c,build/llhttp/%.o,$(wildcard /usr/share/llhttp/*.c))
LIBS := $(LIBRARY_LIBS) -ljson-c $(or $(LLHTTP),$(wildcard /usr/lib/x86_64-linux-gnu/libllhttp.a),-lllhttp)

# The scripts that make guests ask for just these two. In the lab, to list all sources takes seconds.
OTHER_GOALS := $(filter-out build/thaw-agent build/images/modules,$(or $(MAKECMDGOALS),all))

sources_in = $(if $(OTHER_GOALS),$(sort $(shell find $(1) -name '*.c' ! -path '*/sandbox/policy/*')))
LIBRARY_SOURCES := $(filter-out restore/migration/% restore/server/%,$(call sources_in,snapshot-format restore))
SOURCES := $(filter-out %/api.c vmm/agent/%,$(call sources_in,snapshot-format restore vmm)) vmm/agent/tree.c

# A build with sanitizers goes in a folder of its own, and is named for it.
FLAGS_build := -fPIC -fno-semantic-interposition -fstack-protector-strong -Wl,-z,relro,-z,now
FLAGS_build/asan := -O1 -fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer
FLAGS_build/tsan := -O1 -fsanitize=thread
FLAGS_build/fuzz := $(FLAGS_build/asan) -fsanitize=fuzzer-no-link
# The tests start that build thousands of times, and this way it starts a third sooner.
LINK_build/asan := -no-pie $(if $(findstring clang,$(CC)),,-static-libasan -static-libubsan)
VARIANTS := build build/asan build/tsan build/fuzz

MAKEFLAGS += --no-builtin-rules
.DELETE_ON_ERROR:
.SECONDARY:
.DEFAULT_GOAL := all
.PHONY: all help clean

all: build/thaw ## build all that `make install` copies

include restore/libthaw.mk
all: $(LIBRARIES)

define variant
$(1)/obj/%.o: %.c Makefile | build/headers-found
	@mkdir -p $$(@D)
	$$(CC) $$(LANGUAGE) $$(WARNINGS) $$(CPPFLAGS) $$(CFLAGS) $$(FLAGS_$(1)) -pthread -MMD -MP -c $$< -o $$@

$(1)/obj/filters.o: build/compile-filters
	@mkdir -p $$(@D)
	$$< $$(CFLAGS) $$(FLAGS_$(1)) >$$(@:.o=.c)
	$$(CC) $$(LANGUAGE) $$(CPPFLAGS) $$(CFLAGS) $$(FLAGS_$(1)) -c $$(@:.o=.c) -o $$@

$(1)/obj/vmm/host/http.o: $$(LLHTTP)

$(1)/thaw: $$(SOURCES:%.c=$(1)/obj/%.o) $(1)/obj/filters.o
	$$(call link,$(1))
endef
link = $(CC) $(CFLAGS) $(FLAGS_$(1)) $(LINK_$(1)) $(LDFLAGS) -pthread $^ $(LIBS) -o $@
$(foreach name,$(VARIANTS),$(eval $(call variant,$(name))))
# These goals compile no object, and may be made while another make is writing such files.
ifneq ($(filter-out lint lint-% build/lint/% build/images/lab-%,$(OTHER_GOALS)),)
-include $(shell find $(VARIANTS:%=%/obj) -name '*.d' 2>/dev/null)
endif

build/llhttp/%.o: /usr/share/llhttp/%.c
	@mkdir -p $(@D)
	$(CC) $(LANGUAGE) $(CPPFLAGS) $(CFLAGS) -fPIC -fstack-protector-strong -c $< -o $@

build/compile-filters: $(wildcard vmm/host/sandbox/policy/* vmm/host/sandbox/*.h) vmm/host/kvm-compat.h restore/compat.h | build/headers-found
	$(CC) $(LANGUAGE) $(WARNINGS) $(CPPFLAGS) $(filter %.c,$^) -lseccomp -o $@

build/headers-found:
	@mkdir -p build
	@$(CC) $(LANGUAGE) $(CPPFLAGS) -E $(addprefix -include ,xxhash.h lz4.h zstd.h json-c/json.h \
		gnutls/gnutls.h curl/curl.h seccomp.h slirp/libslirp.h openssl/core.h \
		archive.h ext2fs/ext2fs.h llhttp.h nettle/sha2.h) -x c /dev/null \
		>/dev/null || { echo "A compiler or a library is missing: run images/install-packages build" >&2; exit 1; }
	@touch $@

include vmm/agent/agent.mk
include images/images.mk
ifneq ($(OTHER_GOALS),)
include vmm/package/package.mk
include tests/tests.mk
include tests/fuzz/fuzz.mk
endif

clean: ## remove build/, with the downloaded images
	rm -rf build

help: ## print this list
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' $(filter-out %.d,$(MAKEFILE_LIST)) | expand -t 12
