CARGO ?= cargo
DIST := target/dist
PROGRAMS := dfwmalloc-fragtool dfwmalloc-svg dfwmalloc-replay

.PHONY: all programs test test-all clean
all: programs libraries

# Copies by rename, so that a running program keeps the file that it has mapped.
publish = mkdir -p $(dir $2) && { cmp -s $1 $2 || { cp $1 $2.new && mv -f $2.new $2; }; }

programs:
	$(CARGO) build --release $(addprefix -p ,$(PROGRAMS))
	@$(foreach p,$(PROGRAMS),$(call publish,target/release/$p,$(DIST)/bin/$p) &&) true

test: all
	$(CARGO) test --workspace

test-all: test
	tests/install-packages
	$(CARGO) test -p dfwmalloc-tests --features extended --test 'extended_*'

clean:
	$(CARGO) clean

-include */rules.mk
