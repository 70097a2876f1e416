# What runs in a guest: the agent, and what it has Python, Node.js and OpenSSL load.

RUNTIMES := $(addprefix build/runtimes/,_thaw_wake.py node.cjs node.so openssl.so)

# These load into any program of a guest, whichever C library it has, and so name none.
build/runtimes/%.so: vmm/agent/runtimes/%.c vmm/agent/agent.h
	@mkdir -p $(@D)
	$(CC) $(LANGUAGE) $(WARNINGS) -Os -U_FORTIFY_SOURCE -fno-stack-protector -fPIC -shared -nostdlib \
		-Wl,-z,nodelete -s $< -o $@

build/runtimes/%: vmm/agent/runtimes/%
	install -D -m 644 $< $@

# To probe the agent's large buffers would touch every page of them in each clone.
build/thaw-agent: $(wildcard vmm/agent/*.[ch]) vmm/board/agent-page.h | $(RUNTIMES)
	@mkdir -p build
	$(CC) $(LANGUAGE) $(WARNINGS) -Os -fno-stack-clash-protection -static -pthread -s $(filter %.c,$^) -o $@
