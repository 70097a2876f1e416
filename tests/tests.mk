# Tests, benchmarks and lint.

UNIT_TESTS := $(filter-out test-sandbox,$(patsubst tests/unit/%.c,%,$(wildcard tests/unit/test-*.c)))
THREADED_TESTS := test-format test-library test-pager test-share
OLD_KERNEL_TESTS := build/test-pager build/test-share build/test-fill
UNIT_SUPPORT := $(filter-out tests/unit/test-%,$(wildcard tests/unit/*.c)) \
	$(filter-out vmm/cli/main.c,$(SOURCES)) $(filter %/api.c,$(LIBRARY_SOURCES))
LAB := build/thaw $(IMAGES)/lab-6.12/initramfs
TEST_GUESTS := $(IMAGES)/nginx build/guests/monitor $(IMAGES)/probe.cpio $(GUEST_IMAGES) build/pycache/primed
CONTAINER_IMAGES := $(addprefix $(IMAGES)/,orders.tar search.tar static.tar)

# The longest come first, so that they share the cores well. make passes over a target that has to
# wait for a file, so theirs are made beforehand.
SUITES := test-build test-linux test-tiny test-functions test-interop test-changes test-wake test-web test-sandboxes \
	test-threads test-damage test-fuzz test-rewind test-unit
FOR_LONG_SUITES := $(IMAGES)/promtool $(TEST_GUESTS) $(CONTAINER_IMAGES) $(LAB) $(TARBALL) build/asan/thaw build/client
HOST_SUITES := test-debian-13 test-intel test-manual test-libvirt test-gunicorn test-old-kernel test-kernels test-systemd
PROGRAMS := gunicorn uvicorn express express-upstream go java postgres lambda
PYTEST = PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 PYTHONPYCACHEPREFIX="$$PWD/build/pycache" $(PYTHON) -m pytest $(PYTEST_FLAGS)
WHICH_LAB := $(if $(LAB_LINUX),--linux $(LAB_LINUX),--if-needed)
WITH_KVM := images/lab --for-tests $(WHICH_LAB) env
WITH_FIRECRACKER = images/lab $(WHICH_LAB) env FIRECRACKER="$$(realpath "$(FIRECRACKER)")"
# Looked up when a recipe runs, by which time thaw has been built.
WITH_UFFD = $(shell build/thaw doctor | grep -q '^ok *userfaultfd' || echo images/lab)
# ThreadSanitizer cannot cope with every layout that a new kernel may choose.
FIXED_LAYOUT := setarch -R

.PHONY: test test-hosts test-programs test-new-libvirt test-urls test-firecracker check check-unit check-files soak soak-pager soak-rewind soak-linux bench bench-suite lint lint-includes \
	lint-format lint-scripts lint-python $(SUITES) $(HOST_SUITES)

test: ## set up, then run the suites of docs/development.md
	@$(call set_up,build images lab test,$(FOR_LONG_SUITES))
	@$(call set_up,build images lab test,--output-sync=target --keep-going $(SUITES))
	@tests/durations

test-hosts: ## set up, then follow the manual, and test under libvirt, systemd, other kernels, Intel and Debian 13
	@$(call set_up,build images lab intel test,--output-sync=target --keep-going $(HOST_SUITES))
	@tests/durations

test-programs: ## set up, then pool gunicorn, uvicorn, Express, Go, Java, PostgreSQL and a Lambda image
	@$(call set_up,build images lab test programs,$(PROGRAMS:%=$(IMAGES)/programs/%.tar) $(TEST_GUESTS) $(LAB))
	@$(WITH_KVM) $(PYTEST) tests/vm --suite programs

test-firecracker: ## set up, then test `thaw serve` with the program FIRECRACKER=PATH
	@test -x "$(FIRECRACKER)" || { echo "Name a Firecracker: make $@ FIRECRACKER=PATH" >&2; exit 2; }
	@$(call set_up,build images lab test,$(TEST_GUESTS) $(LAB))
	@$(WITH_FIRECRACKER) $(PYTEST) tests/vm/test_firecracker.py --suite firecracker

check: ## set up, then run the quick tests that need no VM, for use while editing
	@$(call set_up,build test,--output-sync=target --keep-going check-unit check-files lint-includes)

soak: ## set up, then restore over 1,000 times, and repeat the tests that could stall
	@$(call set_up,build images lab test,soak-pager soak-rewind)
	@$(call set_up,build images lab test,soak-linux)

bench: ## set up, then measure the figures of docs/performance.md; takes FIRECRACKER=PATH
	@$(call set_up,build images lab demo bench,build/thaw build/client build/one-page-handler build/guests/monitor \
		$(GUEST_IMAGES) $(addprefix $(IMAGES)/,redis.cpio nginx template.tar matmul.tar search.tar))
	@images/lab --memory 10G --if-needed unshare --map-root-user --net $(PYTHON) -B tests/bench/vms.py
	@images/lab --memory 10G --if-needed $(PYTHON) -B tests/bench/virsh.py
	@images/lab --memory 10G --if-needed $(PYTHON) -B tests/bench/pools.py
	@images/lab --memory 10G --if-needed $(PYTHON) -B tests/bench/wakes.py
	@images/lab --memory 10G --if-needed $(PYTHON) -B tests/bench/services.py
	@$(if $(FIRECRACKER),$(WITH_FIRECRACKER),images/lab --if-needed) $(PYTHON) -B tests/bench/forks.py
	@images/lab --memory 12G --if-needed $(PYTHON) -B tests/bench/moves.py
	@images/lab --memory 16G --if-needed $(PYTHON) -B tests/bench/large_image.py
	@images/lab --memory 10G --if-needed $(PYTHON) -B tests/bench/remote.py vm
	@images/lab --if-needed $(PYTHON) -B tests/bench/pins.py vm
	@$(if $(FIRECRACKER),$(WITH_FIRECRACKER) $(PYTHON) -B tests/bench/beside_firecracker.py)
	@$(PYTHON) -B tests/bench/remote.py replay
	@$(PYTHON) -B tests/bench/pins.py replay
	@$(PYTHON) -B tests/bench/replays.py
	@$(PYTHON) -B tests/bench/serve.py
	@$(PYTHON) -B tests/bench/unpacking.py

FUNCTIONS := $(filter-out serve,$(basename $(notdir $(wildcard images/functions/*.py images/functions/*.js))))

bench-suite: ## set up, then measure every function of images/functions, for build/suite/index.html; takes FIRECRACKER=PATH
	@$(call set_up,build images lab demo bench,build/client build/library-replay $(FUNCTIONS:%=build/suite/%.thaw))
	@images/lab --memory 8G --if-needed $(PYTHON) -B tests/bench/suite_guests.py
	@rm -f build/suite/*-firecracker.json
	@$(if $(FIRECRACKER),$(WITH_FIRECRACKER) $(PYTHON) -B tests/bench/suite_firecracker.py)
	@$(PYTHON) -B tests/bench/suite_replays.py
	@$(PYTHON) -B tests/bench/suite_page.py

build/suite/%.thaw: $(IMAGES)/%.tar $(IMAGES)/vmlinux build/thaw-agent $(LAB)
	images/lab $(WHICH_LAB) $(PYTHON) -B tests/bench/suite_build.py $* </dev/null

define unit_test
$(1)/test-%: $(1)/obj/tests/unit/test-%.o $$(UNIT_SUPPORT:%.c=$(1)/obj/%.o) $(1)/obj/filters.o
	$$(call link,$(1)) -lcmocka

$(1)/soak-%: $(1)/obj/tests/soak/%.o $(1)/obj/tests/soak/sample.o $(1)/obj/tests/soak/work.o $$(UNIT_SUPPORT:%.c=$(1)/obj/%.o) $(1)/obj/filters.o
	$$(call link,$(1)) -lcmocka
endef
$(foreach name,$(VARIANTS),$(eval $(call unit_test,$(name))))

build/guests/monitor: tests/vm/guests/monitor.S
	@mkdir -p $(@D)
	$(CC) -nostdlib -static -no-pie -Wl,-Ttext-segment=0x100000,--build-id=none $< -o $@

build/client: $(wildcard tests/interop/client/*.[ch]) | build/headers-found
	$(CC) $(LANGUAGE) $(WARNINGS) -O2 -g -pthread $(filter %.c,$^) -o $@

build/intruder.so: tests/vm/intruder.c | build/headers-found
	$(CC) $(LANGUAGE) $(WARNINGS) -O2 -shared -fPIC $< -o $@

build/libvirt-client: tests/vm/libvirt-client.c | build/headers-found
	$(CC) $(LANGUAGE) $(WARNINGS) -O2 -pthread $< -lvirt -o $@

build/one-page-handler: tests/bench/one-page-handler.c | build/headers-found
	$(CC) $(LANGUAGE) $(WARNINGS) -O2 $< -o $@

build/library-replay: tests/bench/library-replay.c build/libthaw.a
	$(CC) $(LANGUAGE) $(WARNINGS) -O2 -pthread $^ $(LIBRARY_LIBS) -o $@

build/guests/probe: tests/vm/guests/probe.c
	@mkdir -p $(@D)
	$(CC) $(LANGUAGE) $(WARNINGS) -O2 -static -pthread $< -o $@

$(IMAGES)/probe.cpio: build/guests/probe $(IMAGE_TOOLS) | build/thaw
	images/make-initramfs $@ $<

$(IMAGES)/static.tar: tests/vm/guests/make-static-image images/buildah.sh
	$< $@

$(IMAGES)/programs/%.tar: $(shell find tests/programs/images -type f) images/buildah.sh
	tests/programs/images/make-image $* $@

# A real guest's snapshot, with a hot set.
build/linux.thaw: $(IMAGES)/vmlinux $(IMAGES)/shell.cpio | $(LAB)
	$(WITH_KVM) sh -ec 'thaw run --kernel $< --initrd $(word 2,$^) --cmdline quiet --memory 128M --snapshot $@ -- true; \
		thaw restore $@ --record $@.trace -- true' </dev/null
	build/thaw pack $@ -o $@ --trace $@.trace

# The filters of a build with sanitizers allow more, so they are tested without.
test-unit: $(UNIT_TESTS:%=build/asan/%) build/test-sandbox $(LAB)
	$(WITH_UFFD) tests/durations unit $(UNIT_TESTS:%=build/asan/%) build/test-sandbox

test-damage: build/asan/soak-damage build/linux.thaw
	$(WITH_UFFD) tests/durations damage $< -- build/linux.thaw

soak-pager: build/soak-pager build/asan/soak-pager build/linux.thaw
	$(WITH_UFFD) sh -ec 'for test in build build/asan; do $$test/soak-pager build/linux.thaw; done'

soak-linux: build/asan/thaw $(TEST_GUESTS) $(LAB)
	$(WITH_KVM) $(PYTEST) tests/soak --suite soak

test-threads: $(THREADED_TESTS:%=build/tsan/%) build/tsan/thaw $(TEST_GUESTS) $(LAB)
	$(WITH_UFFD) $(FIXED_LAYOUT) tests/durations threads-unit $(THREADED_TESTS:%=build/tsan/%)
	$(WITH_KVM) THAW_BUILD=build/tsan $(FIXED_LAYOUT) env $(PYTEST) tests/vm --suite threads

test-interop: $(IMAGES)/promtool build/asan/thaw build/client $(DEB) $(TEST_GUESTS) $(LAB)
	$(WITH_UFFD) env THAW_BUILD=build/asan $(PYTEST) tests/interop --suite interop

test-tiny: build/asan/thaw $(TEST_GUESTS) $(LAB)
	$(WITH_KVM) THAW_BUILD=build/asan $(PYTEST) tests/vm --suite tiny

test-changes: $(TEST_GUESTS) $(LAB)
	$(WITH_KVM) $(PYTEST) tests/vm --suite changes

test-linux: $(DEB) $(TEST_GUESTS) $(LAB)
	$(WITH_KVM) $(PYTEST) tests/vm --suite linux

test-libvirt: build/libvirt-client $(TEST_GUESTS) $(LAB)
	$(WITH_KVM) $(PYTEST) tests/vm --suite libvirt

test-new-libvirt: $(TEST_GUESTS) $(LAB)
	$(WITH_KVM) $(PYTEST) tests/vm/test_libvirt.py --suite new-libvirt

test-rewind: build/soak-rewind build/guests/monitor $(LAB)
	$(WITH_KVM) tests/durations rewind $< -- build/guests/monitor 40

soak-rewind: build/soak-rewind build/guests/monitor $(LAB) $(IMAGES)/lab-6.1/initramfs
	$(WITH_KVM) build/soak-rewind build/guests/monitor 2000
	images/lab --linux 6.1 build/soak-rewind build/guests/monitor 2000

test-functions: $(TEST_GUESTS) $(LAB)
	$(WITH_KVM) $(PYTEST) tests/vm --suite functions

test-wake: $(IMAGES)/static.tar $(TEST_GUESTS) $(LAB)
	$(WITH_KVM) $(PYTEST) tests/vm --suite wake

test-web: $(TEST_GUESTS) $(LAB)
	$(WITH_KVM) $(PYTEST) tests/vm --suite web

test-sandboxes: build/intruder.so $(TEST_GUESTS) $(LAB)
	$(WITH_KVM) $(PYTEST) tests/vm --suite sandboxes

test-gunicorn: $(IMAGES)/programs/gunicorn.tar $(TEST_GUESTS) $(LAB)
	$(WITH_KVM) $(PYTEST) tests/vm --suite gunicorn

test-build: $(TARBALL) $(CONTAINER_IMAGES) $(TEST_GUESTS) $(LAB)
	$(WITH_KVM) $(PYTEST) tests/vm --suite build

test-manual: $(TEST_GUESTS) $(LAB)
	$(WITH_KVM) $(PYTEST) tests/vm --suite manual

test-urls: build/client $(TEST_GUESTS) $(LAB)
	$(WITH_UFFD) env $(PYTEST) tests/interop/test_remote.py
	$(WITH_KVM) $(PYTEST) tests/vm/test_remote_restore.py --suite urls

test-old-kernel: build/thaw build/intruder.so build/soak-rewind $(OLD_KERNEL_TESTS) build/client $(TEST_GUESTS) $(IMAGES)/lab-6.1/initramfs
	images/lab --for-tests --linux 6.1 sh -ec 'for test in $(OLD_KERNEL_TESTS); do $$test; done; \
		build/soak-rewind build/guests/monitor 12; \
		$(PYTEST) tests/vm tests/interop/test_serve.py --suite old-kernel'

test-kernels: $(TEST_GUESTS) $(LAB) $(IMAGES)/lab-newest/initramfs
	$(PYTEST) tests/kernels --suite kernels

test-systemd: build/client $(DEB) $(TEST_GUESTS) $(LAB)
	images/lab --for-tests env $(PYTEST) tests/vm --suite systemd

test-intel: build/thaw build/soak-rewind build/guests/monitor $(IMAGES)/vmlinux $(IMAGES)/probe.cpio $(IMAGES)/lab-intel/initramfs
	$(PYTEST) tests/intel --suite intel

test-debian-13:
	images/debian-13 images/install-packages build images lab test
	images/debian-13 make -s --keep-going test-new-libvirt test-urls

# Python compiles its modules far sooner here than in the lab.
build/pycache/primed: override PYTEST_FLAGS :=
build/pycache/primed: $(wildcard tests/*.py tests/*/*.py)
	@mkdir -p $(@D)
	PYTHONDONTWRITEBYTECODE= $(PYTEST) --collect-only tests/vm tests/interop >/dev/null
	@touch $@

check-unit: $(UNIT_TESTS:%=build/%) build/thaw
	$(WITH_UFFD) sh -ec 'for test; do $$test; done' sh $(UNIT_TESTS:%=build/%)

check-files: build/thaw build/client
	$(WITH_UFFD) env $(PYTEST) $(addprefix tests/interop/test_,files.py fixtures.py diffs.py usage.py)

C_FILES := $(sort $(shell find snapshot-format restore vmm images tests docs -name '*.[ch]'))
SCRIPTS := .ci/run tests/check-includes tests/durations $(wildcard images/*.sh) images/guest/python/ask images/guest/redis/main images/install-packages images/lab \
	images/lab-init images/lab-intel images/lab-intel-init images/debian-13 $(wildcard images/make-*) tests/vm/guests/make-static-image tests/programs/images/make-image \
	tests/programs/images/lambda/lambda-entrypoint.sh docs/man/make-pages vmm/package/make-deb vmm/package/completion.bash
TYPED_PYTHON := vmm/agent/runtimes/_thaw_wake.py images/guest/python/main tests/bench tests/fuzz/seeds.py docs/examples

lint: ## set up, then check format, warnings, scripts and Python
	@$(call set_up,build lint,--output-sync=target --keep-going lint-format lint-includes lint-scripts lint-python \
		$(patsubst %,build/lint/%.ok,$(filter %.c,$(C_FILES))))
	@echo "lint: no findings"

# There the build itself has -Werror.
COMPILED_BY_CI := $(if $(CI),$(SOURCES))

build/lint/%.ok: % $(filter %.h,$(C_FILES)) .clang-tidy Makefile
	@mkdir -p $(@D)
	$(if $(filter $<,$(COMPILED_BY_CI)),,$(CC) $(LANGUAGE) $(WARNINGS) -Werror -O2 -c $< -o /dev/null)
	clang-tidy --quiet $< -- $(LANGUAGE) 2>$@.log || { cat $@.log; exit 1; }
	@touch $@

lint-format:
	clang-format --dry-run --Werror $(C_FILES)

lint-includes:
	tests/check-includes

lint-scripts:
	shellcheck --external-sources $(SCRIPTS)

lint-python:
	$(PYTHON) -m flake8 --max-line-length 100 --extend-ignore E203 images/guest/python/main images/functions vmm/agent/runtimes tests docs/examples
	$(PYTHON) -m mypy --strict --no-error-summary --cache-dir build/mypy $(TYPED_PYTHON)
	$(PYTHON) -m mypy --strict --no-error-summary --cache-dir build/mypy --ignore-missing-imports \
		--no-site-packages images/functions
