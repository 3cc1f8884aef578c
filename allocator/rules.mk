# The shared libraries. `make lib-VARIANT` builds one; FEATURES and the DFWMALLOC_* build options apply to it.
VARIANTS := default fragtool crypto compact enterprise
LIBRARY_DIR ?= $(DIST)/lib
# Each variant has its own target directory, so that none is rebuilt when another is.
LIBRARY_BUILD_DIR ?= target/libraries

library_name = libdfwmalloc$(if $(filter default,$1),,-$1).so

.PHONY: libraries $(addprefix lib-,$(VARIANTS))
libraries: $(addprefix lib-,$(VARIANTS))

$(addprefix lib-,$(VARIANTS)): lib-%:
	$(CARGO) rustc --quiet -p dfwmalloc-shared --profile library --target-dir $(LIBRARY_BUILD_DIR)/$* \
	    --features 'freestanding $(filter-out default,$*) $(FEATURES)' -- -C link-arg=-Wl,-soname,$(call library_name,$*)
	@$(call publish,$(LIBRARY_BUILD_DIR)/$*/library/libdfwmalloc_shared.so,$(LIBRARY_DIR)/$(call library_name,$*))

# Lints each set of features that is shipped or documented.
.PHONY: check-features
check-features:
	for features in '' $(filter-out default,$(VARIANTS)) no-checks no-truncation no-control-blocks; do \
	    $(CARGO) clippy --quiet -p dfwmalloc-shared --profile library --target-dir $(LIBRARY_BUILD_DIR)/check \
	        --features "freestanding $$features" -- -D warnings || exit; \
	done
