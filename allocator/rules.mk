# The shared libraries. `make lib-VARIANT` builds one; FEATURES and the DFWMALLOC_* build options apply to it.
VARIANTS := default fragtool crypto debug compact enterprise
LIBRARY_DIR ?= $(DIST)/lib
# Each variant has its own target directory, so that none is rebuilt when another is.
LIBRARY_BUILD_DIR ?= target/libraries

# A misspelt option would build the default in silence. Goals that run programs may be given run-time variables.
BUILD_OPTIONS := $(sort $(shell grep -o '"DFWMALLOC_[A-Z_]*"' allocator/src/base/config.rs | tr -d '"'))
GIVEN_OPTIONS := $(foreach v,$(filter DFWMALLOC_%,$(.VARIABLES)),$(if $(filter command,$(origin $v)),$v))
UNKNOWN_OPTIONS := $(filter-out $(BUILD_OPTIONS) DFWMALLOC_EMBED_LIBRARIES,$(GIVEN_OPTIONS))
ifeq ($(filter-out all libraries lib-% install package clean,$(MAKECMDGOALS)),)
$(if $(UNKNOWN_OPTIONS),$(error $(UNKNOWN_OPTIONS) is no build option. These are: $(BUILD_OPTIONS)))
endif

library_name = libdfwmalloc$(if $(filter default,$1),,-$1).so

.PHONY: libraries headers lib-static $(addprefix lib-,$(VARIANTS))
libraries: headers lib-static $(addprefix lib-,$(VARIANTS))

headers:
	@$(foreach h,$(wildcard allocator/include/*.h),$(call publish,$h,$(DIST)/include/$(notdir $h)) &&) true

$(addprefix lib-,$(VARIANTS)): lib-%:
	$(CARGO) rustc --quiet -p dfwmalloc-shared --profile library --target-dir $(LIBRARY_BUILD_DIR)/$* \
	    --features 'freestanding $(filter-out default,$*) $(FEATURES)' -- -C link-arg=-Wl,-soname,$(call library_name,$*)
	@$(call publish,$(LIBRARY_BUILD_DIR)/$*/library/libdfwmalloc_shared.so,$(LIBRARY_DIR)/$(call library_name,$*))

# libdfwmalloc.a holds one object, so whoever links malloc gets the constructor too. Rust's own copies of
# libgcc's and libm's functions are left out: they would take the place of the system's. The C++ operators
# are weak, so that a program may replace them.
OBJCOPY ?= objcopy
STATIC_DIR = $(LIBRARY_BUILD_DIR)/static/library
lib-static:
	$(CARGO) rustc --quiet -p dfwmalloc-shared --profile library --target-dir $(LIBRARY_BUILD_DIR)/static \
	    --features 'freestanding archive $(FEATURES)' --crate-type staticlib
	@cd $(STATIC_DIR) && mkdir $$$$ && cd $$$$ \
	    && $(AR) p ../libdfwmalloc_shared.a $$($(AR) t ../libdfwmalloc_shared.a | grep '^dfwmalloc_shared') > dfwmalloc.o \
	    && $(OBJCOPY) --wildcard --weaken-symbol='_Z[nd][wal]*' dfwmalloc.o \
	    && $(AR) rcsD new.a dfwmalloc.o && mv new.a ../libdfwmalloc.a && rm -r ../$$$$
	@$(call publish,$(STATIC_DIR)/libdfwmalloc.a,$(LIBRARY_DIR)/libdfwmalloc.a)

# The workspace's tests build the crate without this feature.
.PHONY: test-debug-feature
test: test-debug-feature
test-debug-feature:
	$(CARGO) test -p dfwmalloc --features debug --example rust_api

# Lints each set of features that is shipped or documented.
.PHONY: check-features
check-features:
	for features in '' $(filter-out default,$(VARIANTS)) no-checks no-truncation no-control-blocks; do \
	    $(CARGO) clippy --quiet -p dfwmalloc-shared --profile library --target-dir $(LIBRARY_BUILD_DIR)/check \
	        --features "freestanding $$features" -- -D warnings || exit; \
	done

.PHONY: test-newer-glibc
test-all: test-newer-glibc
test-newer-glibc: test
	TEST_GLIBC=2.41 TEST_VARIANTS=default,fragtool $(CARGO) test -p dfwmalloc-tests --test dropin
