//! Changes that must not change the result.

use crate::{SAMPLE, gzip, read, table};

/// Changes each line of the table, and leaves the `#` lines alone.
fn with_table_lines(change: impl Fn(&str) -> String) -> String {
    SAMPLE.lines().map(|line| if line.starts_with('#') { line.into() } else { change(line) } + "\n").collect()
}

/// The file as a spreadsheet saves it: split at commas, padded to one width, and quoted.
fn through_spreadsheet(text: &str, delimiter: &str, quote_all: bool, reverse: bool) -> String {
    let cell = |cell: &str| match quote_all || cell.contains('"') || cell.contains(delimiter) {
        true => format!("\"{}\"", cell.replace('"', "\"\"")),
        false => cell.into(),
    };
    let line = |line: &str| {
        let mut cells: Vec<_> = line.split(',').chain([""; 12]).take(12).map(cell).collect();
        if reverse && !(line.starts_with('#') && line.contains(',')) {
            cells.reverse();
        }
        cells.join(delimiter) + "\r\n"
    };
    text.lines().map(line).collect()
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn encodings_and_line_ends() {
    let (marked, (first_half, second_half)) = (format!("\u{feff}{SAMPLE}"), SAMPLE.split_at(500));
    let forms = [
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(SAMPLE, u16::to_le_bytes),
        utf16(SAMPLE, u16::to_be_bytes),
        SAMPLE.replace('\n', "\r\n").into_bytes(),
        SAMPLE.replace('\n', "\r").into_bytes(),
        SAMPLE.trim_end().into(),
        gzip(SAMPLE),
        gzip(utf16(&marked, u16::to_le_bytes)),
        [gzip(first_half), gzip(second_half)].concat(),
    ];
    for (index, form) in forms.iter().enumerate() {
        assert_eq!(read(form), read(SAMPLE), "form {index}");
    }
}

#[test]
fn layouts() {
    let forms = [
        with_table_lines(|line| line.replace(',', ";")),
        with_table_lines(|line| line.replace(',', "\t")),
        with_table_lines(|line| format!("  {} ", line.replace(',', " , "))),
        with_table_lines(|line| format!("\"{}\"", line.replace(',', "\", \""))),
        with_table_lines(str::to_uppercase),
        with_table_lines(str::to_lowercase),
        with_table_lines(|line| line.rsplit(',').collect::<Vec<_>>().join(",")),
        with_table_lines(|line| format!("remark,{line},\"one, two\",")),
        with_table_lines(|line| format!("#N/A,{line}")),
        with_table_lines(|line| {
            format!("{line},{}", if line.contains("0x") { "\"two\nlines\"" } else { "note" })
        }),
        with_table_lines(|line| if line.starts_with("arena") { String::new() } else { line.into() }),
        with_table_lines(|line| format!("\n \t\n,,,\n\"\";\"\"\n{line}")),
        with_table_lines(|line| format!("# later_key: 1\n# a remark\n{line}")),
        format!("me@host:~$ cat \"dump.txt\nHeap, 3 May,,\nsep=,\n```csv\n{SAMPLE}```\nme@host:~$ "),
        SAMPLE.lines().map(|line| format!("    {line}\n")).collect(),
        SAMPLE.replace("# pid", "#PID ").replace("dfwmalloc-dump", "DFWMalloc-Dump"),
    ];
    for form in forms {
        assert_eq!(read(&form), read(SAMPLE), "{form}");
    }
}

#[test]
fn spreadsheets() {
    // A comma at the very end of a value cannot be told from padding.
    let sample = SAMPLE.replace("cut -d,", "cut");
    for delimiter in [",", ";", "\t"] {
        for (quote_all, reverse) in [(false, false), (true, false), (false, true), (true, true)] {
            let form = through_spreadsheet(&sample, delimiter, quote_all, reverse);
            assert_eq!(read(&form), read(&sample), "{form}");
        }
    }
    let quote = |line: &str| format!("\"{}\"\n", line.replace('"', "\"\""));
    let lines =
        SAMPLE.lines().map(|line| if line.starts_with('#') { quote(line) } else { format!("{line}\n") });
    assert_eq!(read(lines.collect::<String>()), read(SAMPLE));
}

#[test]
fn numbers_that_lost_no_digit() {
    let spellings = [
        "1048576.0",
        "\"1,048,576\"",
        "1.048.576",
        "1\u{a0}048\u{a0}576",
        "\"1,048,576.00\"",
        "1.048576E+06",
    ];
    for spelling in spellings {
        assert_eq!(read(SAMPLE.replace("1048576", spelling)), read(SAMPLE), "{spelling}");
    }
    assert_eq!(read(SAMPLE.replace("0x5,", "0x00000000000000000000005,")), read(SAMPLE));
    assert_eq!(read(SAMPLE.replace("0x6000000400", "6000000400")), read(SAMPLE));
}

#[test]
fn rows_come_back_in_address_order() {
    let table = table();
    let mut lines: Vec<_> = table.lines().collect();
    lines[1..].reverse();
    assert_eq!(read(lines.join("\n")).unwrap().rows(), read(SAMPLE).unwrap().rows());
}

#[test]
fn eleven_columns_have_no_residency() {
    let lines: Vec<_> = table().lines().map(|line| line.rsplit_once(',').unwrap().0.to_owned()).collect();
    for form in [lines.join("\n"), lines[1..].join("\n"), lines[1..].join(",remark\n")] {
        let dump = read(form).unwrap();
        assert_eq!(dump.rows().len(), 6);
        assert!(dump.rows().iter().all(|row| row.resident_mask.is_none()));
    }
}

#[test]
fn hostile_text_stays_text() {
    let bytes = [&b"# command: <b>\x1b[2J\xff\x00x\n"[..], table().as_bytes()].concat();
    assert_eq!(read(bytes).unwrap().metadata().command.as_deref(), Some("<b>\\x1b[2J\u{fffd}\\x00x"));
}
