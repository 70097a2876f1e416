# The guest images, the lab and the demo.

IMAGES := build/images
IMAGE_TOOLS := images/make-initramfs images/guest/init images/common.sh
GUEST_IMAGES := $(IMAGES)/vmlinux $(IMAGES)/python.cpio $(IMAGES)/shell.cpio

# For the targets that set themselves up: packages first, then the rest on every core.
set_up = images/install-packages $(1) && $(MAKE) -s --no-print-directory -j$$(nproc) $(2)

.PHONY: images demo

images: ## make a kernel and two guests in build/images, from Debian's packages
	@$(call set_up,images,$(GUEST_IMAGES))

demo: ## set up, then boot a Python guest, snapshot it and time its restores
	@$(call set_up,build images demo,build/thaw $(GUEST_IMAGES))
	@images/lab --if-needed $(PYTHON) -B tests/bench/demo.py

$(IMAGES)/vmlinux: images/make-kernel images/common.sh
	images/make-kernel

$(IMAGES)/python.cpio $(IMAGES)/redis.cpio: $(IMAGES)/%.cpio: images/guest/%/main $(IMAGE_TOOLS)
	images/make-initramfs --$* $@ $<

$(IMAGES)/shell.cpio: $(IMAGE_TOOLS)
	images/make-initramfs $@

$(IMAGES)/lab-%/initramfs: images/make-lab images/lab-init images/common.sh
	images/make-lab $*
