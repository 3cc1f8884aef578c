# The programs that make builds find the libraries beside them, so they need no copies inside.
export DFWMALLOC_EMBED_LIBRARIES ?= 0
