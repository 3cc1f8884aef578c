//! Input that could make a figure wrong, and what the reader says about it.

use std::io::Read;

use dfwmalloc_protocol::reader::{self, Options};

use crate::{SAMPLE, gzip, read, read_partial, table};

#[track_caller]
fn assert_refused(bytes: impl AsRef<[u8]>, expected: &str) {
    let message = read(bytes).unwrap_err().to_string();
    assert!(message.starts_with(expected), "{message}");
}

#[test]
fn a_bad_value_is_named_by_line_and_column() {
    let cases = [
        ("", "arena", "the number is missing"),
        ("4294967296", "arena", "`4294967296` is too large"),
        ("#REF!", "arena", "`#REF!` is not a whole number"),
        ("-1", "heap", "`-1` is not a whole number"),
        ("1.2E+12", "cb", "`1.2E+12` has lost digits"),
        ("412316860416", "cb", "`412316860416` is not a hexadecimal number"),
        ("0xffffffffffffff00", "cb", "0xffffffffffffff00 is beyond"),
        ("1.2E+12", "size", "`1.2E+12` has lost digits"),
        ("1.02E+03", "size", "`1.02E+03` has lost digits"),
        ("2.000", "size", "`2.000` could be 2 or 2000"),
        ("1000", "size", "n * total + mgmnt is 1024"),
        ("0", "size", "a row cannot be empty"),
        ("1099511627776", "size", "1099511627776 bytes is beyond the limit"),
        ("0", "n", "there are 30 slots"),
        ("31", "used", "31 slots are used"),
        ("18446744073709551615", "freed", "2 used and"),
        ("99999999999", "total", "99999999999 slots is beyond the limit"),
        ("\x1b[1m", "packing", "`\\x1b[1m` is not one of"),
        ("0x7", "usedmask", "3 bits are set, but used is 2"),
        ("0x9", "usedmask", "slot 3 is used"),
        ("0x5g", "usedmask", "`0x5g` is not a hexadecimal number"),
        ("5", "usedmask", "`5` is not a hexadecimal number"),
        ("0x3", "residentmask", "bit 1 is set"),
    ];
    let table = table();
    let (header, row) = (table.lines().next().unwrap(), table.lines().nth(1).unwrap());
    for (value, column, problem) in cases {
        let cells = row.split(',').zip(header.split(','));
        let cells: Vec<_> = cells.map(|(cell, name)| if name == column { value } else { cell }).collect();
        let damaged = SAMPLE.replace(row, &cells.join(","));
        for form in [damaged.clone(), damaged.replace('\n', "\r\n"), damaged.replace(header, "")] {
            assert_refused(&form, &format!("line 19, column {column}: {problem}"));
            assert_eq!(read_partial(&form), read(&form));
        }
    }
}

#[test]
fn faults_of_the_whole_file() {
    let cases = [
        (
            "dump 1",
            "dump 2",
            "line 1: the dump has format version 2, and this program reads up to 1: upgrade",
        ),
        ("4096\n", "5000\n", "line 5: in `# page_size`, 5000 is not a power of two"),
        ("262144", "2.6E+05", "line 6: in `# rss_anon`, `2.6E+05` has lost digits"),
        ("12288", "18446744073709551615", "line 10: in `# overhead`, 18446744073709551615 is beyond"),
        (",usedmask", "", "line 18: the header lacks usedmask"),
        (",usedmask", ",usedmask,SIZE", "line 18: the header has column `SIZE` twice"),
        (
            "0x6000000400",
            "0x6000000200",
            "line 20, column cb: 0x6000000200 lies inside the row from 0x6000000000",
        ),
        (",U,0x0,0x1", ",U", "line 20, column usedmask: the row ends before this column"),
        (",U,", ",\"U,", "line 20: a quote opens here and never closes"),
        ("end: 6", "end: 5", "the dump has 6 rows, but `# end` counts 5"),
        ("end: 6", "end: 7", "the dump is cut short: it has 6 of the 7 rows"),
    ];
    for (from, to, expected) in cases {
        assert_refused(SAMPLE.replace(from, to), expected);
    }
    assert_refused(SAMPLE.repeat(2), "line 28: a second dump starts here");
    assert_refused(format!("{SAMPLE}{}", table()), "line 28: the table goes on after `# end`");
}

#[test]
fn files_that_are_no_dump() {
    assert_refused("", "the dump is empty");
    assert_refused("Dear all,\n", "this is not a dump");
    assert_refused(table().lines().next().unwrap(), "the dump has a header but no rows");
    assert_refused(b"PK\x03\x04", "this is a zip archive or a workbook");
    assert_refused(b"\x7fELF\x02", "this is a program or a core file");
}

#[test]
fn endless_input_is_refused() {
    let refusal = |source| reader::read(source, Options::default()).unwrap_err().to_string();
    assert_eq!(refusal(b"a".chain(std::io::repeat(b'a'))), "line 1 is longer than the limit of 64.0 MiB");
    assert_eq!(refusal(b"".chain(std::io::repeat(0))), "this is binary data, not text");
}

#[test]
fn a_bad_row_stops_the_reading_early() {
    let repeated = table() + &table().split_once('\n').unwrap().1.repeat(10_000);
    let mut rest = repeated.as_bytes();
    let error = reader::read(&mut rest, Options::default()).unwrap_err();
    assert!(error.problem.contains("cannot overlap") && rest.len() > repeated.len() / 2, "{error}");
}

#[test]
fn a_dump_cut_anywhere_says_so_and_its_whole_rows_can_be_read() {
    let (whole, first_row) = (read(SAMPLE).unwrap(), SAMPLE.find("3,0,0x").unwrap());
    for length in "# dfwmalloc-dump 1".len()..SAMPLE.len() - 1 {
        let cut = &SAMPLE[..length];
        assert!(read(cut).unwrap_err().to_string().contains("the dump is cut short"), "{cut}");
        let partial = read_partial(cut).unwrap();
        let rows = cut.get(first_row..).map_or(0, |rows| rows.matches('\n').count()).min(6);
        assert!(partial.metadata().partial);
        assert_eq!(partial.rows(), &whole.rows()[..rows], "{cut}");
    }
    assert_eq!(read_partial(SAMPLE).unwrap(), whole);
}

#[test]
fn a_cut_gzip_stream_says_so() {
    let packed = gzip(SAMPLE);
    for length in 2..packed.len() {
        assert!(read(&packed[..length]).unwrap_err().is_cut, "{length}");
    }
    assert_eq!(read_partial(&packed[..packed.len() - 4]).unwrap().rows().len(), 6);
}

#[test]
fn a_broken_last_row_suggests_a_cut_even_without_a_version_line() {
    let table = table();
    let cut = &table[..table.len() - 20];
    assert!(read(cut).unwrap_err().to_string().contains("--partial"));
    assert_eq!(read_partial(cut).unwrap().rows().len(), 5);
}

#[test]
fn a_short_dump_cannot_stand_for_endless_call_stacks() {
    let with_call_stack =
        |times| table() + "# site: 1" + &" 0x10".repeat(times) + &"\n# frame: 0x10 f".repeat(times);
    assert!(read(with_call_stack(100)).is_ok());
    assert_refused(with_call_stack(10_000), "the call stacks of the sites");
}
