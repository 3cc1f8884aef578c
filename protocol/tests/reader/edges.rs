//! Both sides of each limit, and of each rule for spelling a number.

use std::path::Path;

use dfwmalloc_protocol::dump::{Column, Packing, Row};
use dfwmalloc_protocol::reader::{self, Options};

use crate::{SAMPLE, read, read_partial, table};

fn with_pid(spelling: &str) -> Result<u64, String> {
    let dump = read(SAMPLE.replace("pid: 731", &format!("pid: {spelling}")));
    dump.map(|dump| dump.metadata().pid.unwrap()).map_err(|error| error.problem)
}

#[test]
fn a_spelling_is_read_only_if_it_has_one_meaning() {
    let accepted = [
        ("12.00", 12),
        ("12,0", 12),
        ("999'999", 999_999),
        ("1.024", 1024),
        ("0.000", 0),
        ("1000.000", 1000),
        ("1,000.0", 1000),
        ("1,000,000", 1_000_000),
        ("1,20e1", 12),
        ("7E0", 7),
        ("72057594037927936", 1 << 56),
    ];
    for (spelling, value) in accepted {
        assert_eq!(with_pid(spelling), Ok(value), "{spelling}");
    }
    for spelling in [
        "12.", "12.5", "1.0.0", "1,02", "1,0245", "1234,567", "01,024", "1,02x", "x,024", "x.5e1", "1.xe1",
        "e1",
    ] {
        assert!(with_pid(spelling).unwrap_err().contains("is not a whole number"), "{spelling}");
    }
    for spelling in ["1.25e1", "1e1", "10e-1"] {
        assert!(with_pid(spelling).unwrap_err().contains("lost digits"), "{spelling}");
    }
    assert!(with_pid("72057594037927937").unwrap_err().contains("beyond the limit"));
}

#[test]
fn an_empty_mask_or_address_is_no_zero() {
    for (from, to) in [("0x5,", "0x,"), ("0x6000000400", "0x"), ("0x6000000400", "0x+600000040")] {
        assert!(read(SAMPLE.replace(from, to)).unwrap_err().problem.contains("not a hexadecimal"), "{to}");
    }
    assert!(read(SAMPLE.replace("0x5,", ",")).unwrap_err().problem.contains("missing"));
    assert_eq!(read(SAMPLE.replace(",U,0x0,", ",U,0,")), read(SAMPLE));
}

#[test]
fn a_row_may_reach_each_limit_and_not_pass_it() {
    let row = |packing, address, size, slot_size, total| Row {
        address,
        size,
        slot_size,
        total,
        packing,
        arena: 0,
        heap: 0,
        used: 0,
        freed: 0,
        management: 0,
        used_mask: 0.into(),
        resident_mask: None,
    };
    for (beyond, is_refused) in [(0, false), (1, true)] {
        let cases = [
            (row(Packing::Regular, 0, (1 << 44) + beyond, 1, 1), Column::Size),
            (row(Packing::Bitmask, 0, (1 << 30) + beyond, 1, 1), Column::Size),
            (row(Packing::Bitmask, (1 << 56) - 4096 + beyond, 4096, 1, 1), Column::Cb),
            (row(Packing::Bitmask, 0, 1 << 30, 1, (1 << 24) + beyond), Column::Total),
            (
                Row {
                    used: 1,
                    freed: 3 + beyond,
                    used_mask: 1.into(),
                    ..row(Packing::Bitmask, 0, 64, 16, 4)
                },
                Column::Freed,
            ),
        ];
        for (row, column) in cases {
            assert_eq!(row.check(4096).err().map(|it| it.column), is_refused.then_some(column), "{row:?}");
        }
    }
}

#[test]
fn a_row_knows_its_slots_and_pages() {
    let dump = read(SAMPLE).unwrap();
    let row = &dump.rows()[2];
    let offsets = [0, 63, 64, 111, 112, 16_383, 16_384];
    let slots = [None, None, Some(0), Some(0), Some(1), Some(339), None];
    assert_eq!(offsets.map(|offset| row.slot_at(row.address + offset)), slots);
    assert_eq!(row.slot_address(2), row.address + 160);
    assert_eq!(row.pages(4096), 0x680_0000..0x680_0004);
    assert_eq!([dump.row_at(row.address - 1), dump.row_at(row.address)], [None, Some(2)]);
    assert!(dump.has_residency() && !read(SAMPLE.replace("residentmask", "x")).unwrap().has_residency());
}

#[test]
fn a_title_and_a_quoted_cell_have_a_most_of_lines() {
    assert!(read("title\n".repeat(1000) + &table()).is_ok());
    assert!(read("title\n".repeat(1001) + &table()).unwrap_err().problem.contains("not a dump"));
    let with_remark =
        |breaks| SAMPLE.replace(",U,0x0,0x1", &format!(",U,0x0,0x1,\"{}\"", "x\n".repeat(breaks)));
    assert_eq!(read(with_remark(100)), read(SAMPLE));
    assert!(read(with_remark(101)).unwrap_err().problem.contains("never closes"));
}

#[test]
fn page_sizes_are_powers_of_two_within_limits() {
    let with = |size: u64| read(format!("# dfwmalloc-dump 1\n# page_size: {size}\n# end: 0\n"));
    assert_eq!([512, 1024, 1 << 30, 1 << 31].map(|size| with(size).is_ok()), [false, true, true, false]);
}

#[test]
fn notes_after_the_end_do_not_count() {
    assert_eq!(read(format!("{SAMPLE}# pid: 5\n# end: 9\n")), read(SAMPLE));
    assert!(
        read(format!("{}# end: 6\n# dfwmalloc-dump 1\n", table()))
            .unwrap_err()
            .problem
            .contains("second dump")
    );
}

#[test]
fn notes_of_doubt_are_kept() {
    let dump = read(SAMPLE.replace("# skipped: 0", "# skipped: 3\n# residency: estimated")).unwrap();
    assert_eq!((dump.metadata().skipped, dump.metadata().residency_is_estimated), (3, true));
}

#[test]
fn a_first_row_that_is_broken_is_no_cut() {
    let lines: Vec<_> = table().lines().take(2).map(str::to_owned).collect();
    let error = read_partial(lines.join("\n").replace("0x5,", "0x7,")).unwrap_err();
    assert_eq!((error.is_cut, error.column), (false, Some(Column::UsedMask)));
}

#[test]
fn an_error_names_its_file() {
    let error = reader::read_path(Path::new("/no/such/dump"), Options::default()).unwrap_err();
    assert!(error.to_string().starts_with("/no/such/dump: No such file"), "{error}");
}
