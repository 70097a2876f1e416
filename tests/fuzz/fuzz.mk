# The libFuzzer targets.

FUZZERS := $(patsubst tests/fuzz/fuzz-%.c,%,$(wildcard tests/fuzz/fuzz-*.c))
FUZZ_SECONDS ?= 600

# What each gets in `make test`: a few seconds' worth. With threads no run is like another, so the
# one that has them gets only its seeds.
RUNS_migration := 0
RUNS_image := 2000
RUNS_tree := 10000
RUNS_snapshot := 3000
DEFAULT_RUNS := 30000

# One makes a tap, in a network namespace of its own.
WITH_TAP = $(shell [ $* != virtqueue ] || unshare -rn test -w /dev/net/tun || echo images/lab)

.PHONY: fuzz test-fuzz

fuzz: ## set up, then run each fuzzer for FUZZ_SECONDS; or one, as in fuzz-qmp
	@$(call set_up,build images lab test,--output-sync=target --keep-going $(FUZZERS:%=fuzz-%))

test-fuzz: $(FUZZERS:%=test-fuzz-%)

build/fuzz/%: private CC := clang

build/fuzz/libthaw.a: $(patsubst %.c,build/fuzz/obj/%.o,$(filter-out vmm/bench/% vmm/cli/% vmm/libvirt/%,$(SOURCES)))
	rm -f $@ && $(AR) rcs $@ $^

build/fuzz/fuzz-snapshot: build/fuzz/obj/tests/fuzz/reseal.o
build/fuzz/fuzz-%: build/fuzz/obj/tests/fuzz/fuzz-%.o build/fuzz/obj/tests/fuzz/fuzz.o build/fuzz/libthaw.a
	$(call link,build/fuzz) build/fuzz/libthaw.a $(filter-out %.o,$(LIBS)) -fsanitize=fuzzer

build/fuzz/seeds/made: tests/fuzz/seeds.py $(wildcard tests/fuzz/found/* tests/fixtures/*/*) \
		build/guests/monitor $(IMAGES)/vmlinux
	$(PYTHON) $< $(@D) && touch $@

# run_fuzzer CORPUS,OPTIONS. What it finds goes in build/fuzz, and belongs in tests/fuzz/found once mended.
run_fuzzer = mkdir -p $(1) && $(or $(WITH_UFFD),$(WITH_TAP)) $< -max_len=32768 -timeout=60 -close_fd_mask=2 \
	-artifact_prefix=build/fuzz/$*- $(2) $(1) build/fuzz/seeds/$* 2>$(1).log \
	&& echo "$@: $$(grep -w DONE $(1).log)" || { tail -n 60 $(1).log; exit 1; }

fuzz-%: build/fuzz/fuzz-% build/fuzz/seeds/made $(LAB)
	$(call run_fuzzer,build/fuzz/corpus/$*,-max_total_time=$(FUZZ_SECONDS) -use_value_profile=1)

test-fuzz-%: build/fuzz/fuzz-% build/fuzz/seeds/made $(LAB)
	rm -rf build/fuzz/short/$*
	$(call run_fuzzer,build/fuzz/short/$*,-seed=1 -runs=$(or $(RUNS_$*),$(DEFAULT_RUNS)))
