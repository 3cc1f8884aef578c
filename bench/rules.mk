# The benchmark. Choose parts with, for example: make bench BENCH='speed -w small,lua -r 5'
BENCH_DIR := target/bench
BENCH_CFLAGS := -std=gnu11 -O2 -Wall -Wextra -fno-builtin -pthread
PEER_SOURCES := $(BENCH_DIR)/peer-sources
PEER_FLAGS := -shared -fPIC -O3 -DNDEBUG -pthread -fvisibility=hidden -ftls-model=initial-exec -fno-builtin-malloc
MIMALLOC := $(PEER_SOURCES)/libmimalloc-sys/c_src/mimalloc/v3
SNMALLOC := $(PEER_SOURCES)/snmalloc-sys/upstream/src

.PHONY: bench bench-tools bench-packages bench-publish
bench: all bench-tools
	$(BENCH_DIR)/dfwmalloc-bench $(BENCH)

# Copies the latest charts to the performance page: those of all sections, or of the ones in BENCH.
bench-publish:
	$(BENCH_DIR)/dfwmalloc-bench --publish docs/performance.md $(BENCH)

bench-tools: bench-packages $(addprefix $(BENCH_DIR)/,measure workloads libmimalloc3.so libsnmalloc.so)
	$(CARGO) build --release -p dfwmalloc-bench
	@$(call publish,target/release/dfwmalloc-bench,$(BENCH_DIR)/dfwmalloc-bench)

bench-packages:
	@tests/install-packages bench/packages.txt || echo "Going on: what is missing will be left out." >&2

$(BENCH_DIR)/measure: bench/measure.c
	@mkdir -p $(@D)
	$(CC) $(BENCH_CFLAGS) $< -o $@

$(BENCH_DIR)/workloads: $(wildcard bench/workloads/*.[ch] bench/workloads/cliffs/* allocator/include/*)
	@mkdir -p $(@D)
	$(CC) $(BENCH_CFLAGS) -Iallocator/include $(filter %.c,$^) -ldl -o $@

$(PEER_SOURCES)/.fetched: bench/peers/Cargo.lock
	$(CARGO) vendor --quiet --locked --respect-source-config --manifest-path bench/peers/Cargo.toml $(@D) >/dev/null
	@touch $@

# The definitions are those of each project's own release build.
$(BENCH_DIR)/libmimalloc3.so: $(PEER_SOURCES)/.fetched
	$(CC) $(PEER_FLAGS) -DMI_MALLOC_OVERRIDE -DMI_SHARED_LIB -DMI_SHARED_LIB_EXPORT -DMI_BUILD_RELEASE \
	    -I$(MIMALLOC)/include $(MIMALLOC)/src/static.c -o $@

$(BENCH_DIR)/libsnmalloc.so: $(PEER_SOURCES)/.fetched | bench-packages
	$(CXX) $(PEER_FLAGS) -std=c++20 -mcx16 -mprfchw -fno-rtti -Wl,--as-needed \
	    '-DSNMALLOC_EXPORT=__attribute__((visibility("default")))' -DSNMALLOC_USE_WAIT_ON_ADDRESS=1 \
	    -DSNMALLOC_USE_CXX11_THREAD_ATEXIT_DIRECT -DSNMALLOC_HAS_LINUX_FUTEX_H -DSNMALLOC_HAS_LINUX_RANDOM_H \
	    -DSNMALLOC_PLATFORM_HAS_GETENTROPY -I$(SNMALLOC) \
	    $(SNMALLOC)/snmalloc/override/malloc.cc $(SNMALLOC)/snmalloc/override/new.cc -o $@
