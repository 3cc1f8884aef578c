.PHONY: golden images

# Rewrites the golden pictures of the tests.
golden: programs
	UPDATE_GOLDEN=1 $(CARGO) test -p dfwmalloc-tests --test pictures golden

# Remakes the pictures in the docs from real processes. Needs redis-server, rsvg-convert and optipng.
images: programs lib-fragtool lib-crypto
	docs/images/remake
