SOAK_SECONDS ?= 600
SOAK_VARIANTS ?= default,fragtool,crypto
# How long each thread rests after 500 operations. Raise it to leave the processor to others.
SOAK_REST_MS ?= 0

.PHONY: soak
soak: all
	SOAK_SECONDS=$(SOAK_SECONDS) SOAK_REST_MS=$(SOAK_REST_MS) TEST_VARIANTS=$(SOAK_VARIANTS) \
	    $(CARGO) test -p dfwmalloc-tests --test dropin -- --nocapture soak::
