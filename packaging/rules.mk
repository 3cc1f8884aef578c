PREFIX ?= /usr/local
VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
PACKAGING = DIST='$(DIST)' VERSION='$(VERSION)'

# The programs that make builds find the libraries beside them, so they need no copies inside.
export DFWMALLOC_EMBED_LIBRARIES ?= 0

.PHONY: manuals install uninstall package
all: manuals

manuals: programs
	$(CARGO) run --quiet --release -p dfwmalloc-packaging -- $(DIST)/share

install uninstall: export PREFIX := $(PREFIX)

# Under sudo, cargo is seldom at hand, and would leave root's files in the user's target/.
install: $(if $(and $(SUDO_USER),$(wildcard $(DIST)/share)),,all)
	@$(PACKAGING) packaging/install

uninstall:
	@packaging/uninstall

package: all
	@$(PACKAGING) packaging/package
