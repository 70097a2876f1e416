# The guest images, the lab and the demo.

IMAGES := build/images
IMAGE_TOOLS := images/make-initramfs images/common.sh build/thaw-agent $(RUNTIMES) $(IMAGES)/modules
GUEST_IMAGES := $(IMAGES)/vmlinux $(IMAGES)/python.cpio $(IMAGES)/shell.cpio

# For the targets that set themselves up: packages first, then the rest on every core.
JOBS := $$(nproc)
set_up = images/install-packages $(1) && $(MAKE) -s --no-print-directory -j$(JOBS) $(2)

.PHONY: images demo

images: ## make a kernel and two guests in build/images, from Debian's packages
	@$(call set_up,images,$(GUEST_IMAGES))

demo: ## set up, then time the restores of a Python guest, and serve a container image
	@$(call set_up,build images demo,build/thaw $(GUEST_IMAGES) $(IMAGES)/orders.tar)
	@images/lab --if-needed $(PYTHON) -B tests/bench/demo.py

$(IMAGES)/vmlinux $(IMAGES)/modules &: images/make-kernel images/common.sh
	images/make-kernel

$(IMAGES)/python.cpio: $(wildcard images/guest/python/*) $(IMAGE_TOOLS) | build/thaw
	images/make-initramfs --python $@ $(filter images/guest/%,$^)

$(IMAGES)/redis.cpio: images/guest/redis/main $(IMAGE_TOOLS) | build/thaw
	images/make-initramfs --redis $@ $<

$(IMAGES)/shell.cpio: $(IMAGE_TOOLS) | build/thaw
	images/make-initramfs $@

$(IMAGES)/lab-%/initramfs: images/make-lab images/lab-init images/lab-intel-init images/common.sh
	images/make-lab $*

$(IMAGES)/nginx $(IMAGES)/promtool: images/make-program images/common.sh
	images/make-program $(@F)

FUNCTION_TOOLS := images/make-function images/buildah.sh images/functions/serve.py

$(IMAGES)/%.tar: images/functions/%.py $(FUNCTION_TOOLS)
	images/make-function $< $@

$(IMAGES)/%.tar: images/functions/%.js $(FUNCTION_TOOLS)
	images/make-function $< $@
