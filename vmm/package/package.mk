# Installing, and the package for Debian.

GUEST_TOOLS := make-guest make-initramfs make-kernel
GUEST_LIBRARIES := images/common.sh
KERNEL := $(addprefix $(IMAGES)/,vmlinux modules)
LLHTTP_LICENCE := $(lastword $(wildcard /usr/share/doc/*llhttp*/copyright))
TARBALL := build/thaw-$(VERSION)-x86_64.tar.zst
DEB := build/thaw_$(VERSION)_amd64.deb

# It is quoted wherever it is used.
TO := $(DESTDIR)$(PREFIX)

.PHONY: install deb tarball

all: build/thaw-agent build/man/made

build/man/made: build/thaw $(wildcard docs/man/*) $(GUEST_TOOLS:%=images/%)
	docs/man/make-pages $(VERSION) $(@D) && touch $@

install: all install-library $(KERNEL) ## copy it all, and a kernel for guests, to PREFIX, under DESTDIR
	install -D -m 755 build/thaw "$(TO)/bin/thaw"
	install -D -m 755 -t "$(TO)/libexec/thaw" build/thaw-agent $(GUEST_TOOLS:%=images/%)
	install -m 644 $(GUEST_LIBRARIES) "$(TO)/libexec/thaw"
	install -D -m 644 -t "$(TO)/libexec/thaw/runtimes" $(RUNTIMES)
	install -D -m 644 -t "$(TO)/share/thaw" $(IMAGES)/vmlinux $(IMAGES)/kernel-copyright
	rm -rf "$(TO)/share/thaw/modules"
	cp -R $(IMAGES)/modules "$(TO)/share/thaw" && chmod -R a+rX "$(TO)/share/thaw"
	for tool in $(GUEST_TOOLS); do ln -sf ../libexec/thaw/$$tool "$(TO)/bin/thaw-$$tool"; done
	install -D -m 644 -t "$(TO)/share/man/man1" build/man/*.1
	install -D -m 644 -t "$(TO)/share/man/man3" build/man/*.3
	install -D -m 644 -t "$(TO)/share/doc/thaw" README.md
	$(if $(LLHTTP_LICENCE),install -m 644 $(LLHTTP_LICENCE) "$(TO)/share/doc/thaw/llhttp-copyright")
	install -D -m 644 -t "$(TO)/share/doc/thaw/docs" docs/*.*
	install -D -m 644 -t "$(TO)/share/doc/thaw/docs/examples" docs/examples/*
	install -D -m 644 vmm/package/completion.bash "$(TO)/share/bash-completion/completions/thaw"
	install -D -m 644 vmm/package/users.conf "$(TO)/lib/sysusers.d/thaw.conf"
	for unit in serve pool; do \
		sed 's|@PREFIX@|$(subst &,\&,$(PREFIX))|' vmm/package/thaw-$$unit@.service.in | \
		install -D -m 644 /dev/stdin "$(TO)/lib/systemd/system/thaw-$$unit@.service" || exit; done

deb: ## set up, then make the package for Debian in build/
	@$(call set_up,build images deb,$(DEB))
	@echo "To install it: sudo apt-get install ./$(DEB)"

$(DEB): build/thaw $(LIBRARIES) build/thaw-agent $(RUNTIMES) build/man/made $(KERNEL) $(GUEST_LIBRARIES) README.md \
		$(wildcard docs/*.* vmm/package/*)
	vmm/package/make-deb $(VERSION) $@

tarball: ## set up, then pack the same files, to be unpacked anywhere on any distribution
	@$(call set_up,build images deb,$(TARBALL))
	@echo "Wrote $(TARBALL)"

# thaw finds its own files from where it is. The library and the units would need a prefix.
$(TARBALL): $(DEB)
	tar --create --zstd --file $@ --owner=0 --group=0 --directory build/deb/root \
		--transform 's|^usr|thaw-$(VERSION)|S' --exclude=usr/lib --exclude=usr/include usr
