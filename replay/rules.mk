# The values to try for each build option, besides its default. Every combination is built.
TUNE_GRID ?= DFWMALLOC_SIZE_RATIO=1063,1250 DFWMALLOC_FIRST_BLOCK_BITS=16 DFWMALLOC_STACK_BYTES=8192

.PHONY: tune
tune: programs
	$(if $(TRACE),,$(error name a trace: make tune TRACE=FILE))
	@$(DIST)/bin/dfwmalloc-replay internal-tune "$$TRACE" $(TUNE_GRID) $(TUNE_FLAGS)
