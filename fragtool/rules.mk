.PHONY: demo
demo: all
	@examples/demo.sh
