//! The lines on the whole process.

use dfwmalloc_protocol::dump::Part;

use crate::read;

const LINES: &str = "\
# part: stacks 8192
# part: file_pages 4096
# mapping: runtime 4096 2 0x7000 Java heap
# mapping: mappings 4096 1 0x9000
# page_tables: 12288
# hugetlb: 2097152
# pss: 1 2 3
# lazy_free: 8192 4096
# cgroup: 2 900 1000 250 /a b
# family: 7 3
# descendants: 2 9 4096
# trim_refused: process 7 is stopped
# malloc_ahead: jemalloc
# setting: DFWMALLOC_BACKGROUND 1
# locked: 0x1000 0x3000
# huge_pages: 0x200000 0x400000
# shared: 0x1000 0xd
";

fn dump_with(lines: &str) -> String {
    format!("# dfwmalloc-dump 1\n{lines}# end: 0\n")
}

#[test]
fn they_are_read_as_they_are_written_and_an_unknown_part_is_left_out() {
    let dump = read(dump_with(&format!("{LINES}# part: of_a_later_release 1\n"))).unwrap();
    let process = &dump.metadata().process;
    assert_eq!(process.to_string(), LINES);
    assert_eq!(process.parts[&Part::ThreadStacks], 8192);
    assert_eq!(Vec::from_iter(process.shared_runs(4096)), [0x1000..0x2000, 0x3000..0x5000]);
}

#[test]
fn pages_that_would_count_twice_are_refused() {
    let cases = [
        ("# shared: 0x1000 0x3\n# shared: 0x2000 0x1\n", "not overlap"),
        ("# shared: 0x1001 0x1\n", "start on pages"),
        ("# shared: 0xffffffffffff0000 0x1\n", "below address 2^56"),
        ("# locked: 0x1000 0x3000\n# locked: 0x2000 0x4000\n", "not overlap"),
        ("# pss: 1 2\n", "in `# pss`"),
    ];
    for (lines, expected) in cases {
        let message = read(dump_with(lines)).unwrap_err().to_string();
        assert!(message.contains(expected), "{message}");
    }
}
