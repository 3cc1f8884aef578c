SOAK_SECONDS ?= 600
SOAK_VARIANTS ?= default,fragtool,crypto
# How long each thread rests after 500 operations. Raise it to leave the processor to others.
SOAK_REST_MS ?= 0

.PHONY: soak
soak: all
	SOAK_SECONDS=$(SOAK_SECONDS) SOAK_REST_MS=$(SOAK_REST_MS) TEST_VARIANTS=$(SOAK_VARIANTS) \
	    $(CARGO) test -p dfwmalloc-tests --test dropin -- --nocapture soak::

# The drop-in tests once more, on libraries that check their invariants and their arithmetic.
.PHONY: test-assertions
test-all: test-assertions
test-assertions: all
	CARGO_PROFILE_LIBRARY_DEBUG_ASSERTIONS=true CARGO_PROFILE_LIBRARY_OVERFLOW_CHECKS=true \
	    $(MAKE) lib-default lib-fragtool LIBRARY_DIR=target/asserting LIBRARY_BUILD_DIR=target/asserting
	TEST_LIBRARY_DIR=target/asserting TEST_VARIANTS=default,fragtool \
	    $(CARGO) test -p dfwmalloc-tests --test dropin -- --skip options:: --skip symbols:: --skip platform::
