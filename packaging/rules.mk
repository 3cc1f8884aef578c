PREFIX ?= /usr/local
VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
PACKAGING = DIST='$(DIST)' VERSION='$(VERSION)'

# The programs that make builds find the libraries beside them, so they need no copies inside.
export DFWMALLOC_EMBED_LIBRARIES ?= 0

.PHONY: manuals install uninstall static-programs package
all: manuals

manuals: programs
	$(CARGO) run --quiet --release -p dfwmalloc-packaging -- $(DIST)/share

install uninstall: export PREFIX := $(PREFIX)

# Under sudo, cargo is seldom at hand, and would leave root's files in the user's target/.
install: $(if $(and $(SUDO_USER),$(wildcard $(DIST)/share)),,all)
	@$(PACKAGING) packaging/install

uninstall:
	@packaging/uninstall

# Linked statically, one copied file works in any container. The replay tool must load allocators, so it cannot be.
STATIC_PROGRAMS := dfwmalloc-fragtool dfwmalloc-svg
static-programs:
	@mkdir -p target/static
	for program in $(STATIC_PROGRAMS); do \
	    $(CARGO) rustc --release -p $$program --bin $$program -- -C target-feature=+crt-static \
	        --emit link=target/static/$$program || exit; \
	done

package: all static-programs
	@$(PACKAGING) STATIC='$(addprefix target/static/,$(STATIC_PROGRAMS))' packaging/package
