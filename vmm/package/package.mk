# Installing, and the package for Debian.

GUEST_TOOLS := make-guest make-initramfs make-kernel
GUEST_LIBRARIES := images/common.sh images/archive.sh images/container-image.sh
DEB := build/thaw_$(VERSION)_amd64.deb

# It is quoted wherever it is used.
TO := $(DESTDIR)$(PREFIX)

.PHONY: install deb

all: build/thaw-agent build/man/made

build/man/made: build/thaw $(wildcard docs/man/*) $(GUEST_TOOLS:%=images/%)
	docs/man/make-pages $(VERSION) $(@D) && touch $@

install: all install-library ## copy it all to PREFIX, under DESTDIR
	install -D -m 755 build/thaw "$(TO)/bin/thaw"
	install -D -m 755 -t "$(TO)/libexec/thaw" build/thaw-agent $(GUEST_TOOLS:%=images/%)
	install -m 644 $(GUEST_LIBRARIES) "$(TO)/libexec/thaw"
	install -D -m 644 -t "$(TO)/libexec/thaw/runtimes" $(RUNTIMES)
	for tool in $(GUEST_TOOLS); do ln -sf ../libexec/thaw/$$tool "$(TO)/bin/thaw-$$tool"; done
	install -D -m 644 -t "$(TO)/share/man/man1" build/man/*.1
	install -D -m 644 -t "$(TO)/share/man/man3" build/man/*.3
	install -D -m 644 -t "$(TO)/share/doc/thaw" README.md
	install -D -m 644 -t "$(TO)/share/doc/thaw/docs" docs/*.*
	install -D -m 644 -t "$(TO)/share/doc/thaw/docs/examples" docs/examples/*
	install -D -m 644 vmm/package/completion.bash "$(TO)/share/bash-completion/completions/thaw"
	install -D -m 644 vmm/package/users.conf "$(TO)/lib/sysusers.d/thaw.conf"
	for unit in serve pool; do \
		sed 's|@PREFIX@|$(subst &,\&,$(PREFIX))|' vmm/package/thaw-$$unit@.service.in | \
		install -D -m 644 /dev/stdin "$(TO)/lib/systemd/system/thaw-$$unit@.service" || exit; done

deb: ## set up, then make the package for Debian in build/
	@$(call set_up,build deb,$(DEB))
	@echo "To install it: sudo apt-get install ./$(DEB)"

$(DEB): build/thaw $(LIBRARIES) build/thaw-agent $(RUNTIMES) build/man/made $(GUEST_LIBRARIES) README.md \
		$(wildcard docs/*.* vmm/package/*)
	vmm/package/make-deb $(VERSION) $@
