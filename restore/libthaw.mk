# libthaw: snapshot-format/ and restore/, less the page server, behind their public headers.

VERSION := $(shell sed -n 's/.*THAW_VERSION "\(.*\)"/\1/p' snapshot-format/base/version.h)
SONAME := libthaw.so.0
PUBLIC_HEADERS := $(wildcard */include/thaw/*.h)
LIBRARY_OBJECTS := $(LIBRARY_SOURCES:%.c=build/obj/%.o)
LIBRARIES := build/libthaw.so.$(VERSION) build/libthaw.a

build/libthaw.so.$(VERSION): $(LIBRARY_OBJECTS) restore/libthaw.map
	$(CC) $(CFLAGS) $(FLAGS_build) $(LDFLAGS) -shared -pthread $(LIBRARY_OBJECTS) $(LIBRARY_LIBS) \
		-Wl,-soname,$(SONAME),--version-script=restore/libthaw.map,--no-undefined -o $@

# One object, in which our own names are local and so cannot clash with a program's.
build/libthaw.a: $(LIBRARY_OBJECTS)
	$(LD) -r $^ -o build/obj/libthaw.o
	objcopy --wildcard --keep-global-symbol='thaw_*' build/obj/libthaw.o
	rm -f $@ && $(AR) rcs $@ build/obj/libthaw.o

.PHONY: install-library
install-library: $(LIBRARIES)
	install -D -m 644 -t "$(DESTDIR)$(PREFIX)/include/thaw" $(PUBLIC_HEADERS)
	install -D -m 644 -t "$(DESTDIR)$(LIBDIR)" $(LIBRARIES)
	ln -sf libthaw.so.$(VERSION) "$(DESTDIR)$(LIBDIR)/$(SONAME)"
	ln -sf $(SONAME) "$(DESTDIR)$(LIBDIR)/libthaw.so"
	install -d "$(DESTDIR)$(LIBDIR)/pkgconfig"
	printf '%s\n' "Name: thaw" "Description: Snapshots of RAM, and a pager that restores them lazily" \
		"Version: $(VERSION)" "Cflags: -I'$(PREFIX)/include'" "Libs: -L'$(LIBDIR)' -lthaw" \
		"Libs.private: $(LIBRARY_LIBS) -pthread" >"$(DESTDIR)$(LIBDIR)/pkgconfig/thaw.pc"
