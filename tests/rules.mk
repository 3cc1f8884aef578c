SOAK_SECONDS ?= 600
# How long each thread rests after 500 operations. Raise it to leave the processor to others.
SOAK_REST_MS ?= 0

.PHONY: soak
soak: all
	SOAK_SECONDS=$(SOAK_SECONDS) SOAK_REST_MS=$(SOAK_REST_MS) \
	    $(CARGO) test -p dfwmalloc-tests --test dropin -- --ignored --nocapture soak::long
