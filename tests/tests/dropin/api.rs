//! The edges of the C functions.

cases!("api.c" on ALL:
    zero_bytes_are_unique,
    realloc_to_zero_frees,
    failed_realloc_keeps_the_block,
    overflowing_sizes_are_refused,
    ten_times_ram_is_refused,
    every_alignment_works,
    alignment_holds_for_every_slot,
    odd_alignments_follow_glibc,
    usable_size_is_writable_and_survives_realloc,
    free_keeps_errno,
    calloc_is_zero_after_reuse,
    calloc_is_zero_over_locked_pages,
);

cases!("api.c" on LEAN:
    calloc_leaves_fresh_pages_untouched,
    growth_in_small_steps_is_linear,
    growth_of_rival_blocks_is_linear,
    growing_a_huge_block_does_not_double_rss,
);

cases!("extensions.c" on ALL: mallopt_accepts_glibc_options, sized_frees_free, cfree_frees);
cases!("own_allocator.c" on ALL: derived_functions_call_the_replacements);

cases!("extensions.c" on LEAN:
    mallinfo_follows_the_heap,
    mallinfo_counts_huge_blocks,
    malloc_info_describes_the_heap,
    malloc_stats_describes_the_heap,
    malloc_trim_gives_memory_back,
);
