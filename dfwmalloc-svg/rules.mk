.PHONY: golden images

# Rewrites the golden pictures of the tests.
golden: programs
	UPDATE_GOLDEN=1 $(CARGO) test -p dfwmalloc-tests --test pictures golden

# Remakes the pictures in the docs from real processes. Needs redis-server and rsvg-convert.
images: all
	docs/images/remake
