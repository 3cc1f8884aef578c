//! Traces as people bring them.

use crate::{SAMPLE, assert_trace_refused, json, replay};

const LAB: &str = "0\n2\n5\n170\na 0 100\na 1 20 \nr 0 150\nf 0\nf 1\n";

#[test]
fn version_1_is_read() {
    assert_eq!(json(SAMPLE, &[])[0]["peak_payload"], 3200);
    assert!(String::from_utf8(replay(SAMPLE, &[]).stderr).unwrap().contains("resizes 2 of them"));
}

#[test]
fn untidy_text_gives_the_same_result() {
    assert_eq!(json(LAB, &[])[0]["peak_payload"], 170);
    assert_eq!(json(LAB, &[]), json(&LAB[4..], &[]));
    assert_eq!(json(LAB, &[]), json(&LAB[10..], &[]));
    for clean in [LAB, SAMPLE] {
        let expected = json(clean, &[]);
        let utf16: Vec<_> = format!("\u{feff}{clean}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(json(utf16, &[]), expected);
        for untidy in [
            format!("\u{feff}{}", clean.replace('\n', "\r\n\r\n")),
            format!("A trace of my program\n$ cat trace\n{}", clean.trim_end()),
            clean.to_uppercase().replace(' ', "\t"),
            clean.replace(' ', ";").replace('\n', ";;\n"),
            clean.lines().map(|line| format!("\"{}\"\n", line.replace(' ', "\", \""))).collect(),
        ] {
            assert_eq!(json(&untidy, &[]), expected, "{untidy}");
        }
    }
}

#[test]
fn a_bad_operation_is_named_by_its_line() {
    for (bad, message) in [
        ("f 1", "no live block"),
        ("r 1 8", "no live block"),
        ("a 0 8", "a live block has this id"),
        ("x 1 8", "unknown operation"),
        ("a 1", "the size is missing"),
        ("a 1 -8", "the size must be"),
        ("a 1 1.2E+12", "the size must be"),
        ("a 1 9,904", "the size must be"),
        ("a 1 9 904", "too many fields"),
        ("a 1 18446744073709551615", "the size is over the limit"),
    ] {
        assert_trace_refused(&format!("a 0 8\n\n{bad}\nf 0\n"), &[], &format!("line 3: `{bad}`: {message}"));
    }
    assert_trace_refused("x 0 8\na 1 8\n", &[], "line 1");
    assert_trace_refused("a 0 8\n\x1b[2J\n", &[], "[2J`");
}

#[test]
fn other_files_are_refused() {
    assert_trace_refused("", &[], "no operations");
    assert_trace_refused("1\n2\n3\n4\n5\na 0 8\n", &[], "line 5");
    assert_trace_refused("# dfwmalloc-trace 2\n", &[], "upgrade");
    assert_trace_refused("# dfwmalloc-dump 1\n", &[], "this is a dump");
    assert_trace_refused(&SAMPLE.repeat(2), &[], "a second trace");
}

#[test]
fn an_unfinished_trace_gets_a_warning() {
    let warning = |trace: &str| String::from_utf8(replay(trace, &[]).stderr).unwrap();
    assert_eq!(warning(LAB), "");
    assert!(warning(&LAB[..LAB.len() - 4]).contains("counts 5 operations, and it has 4"));
    assert!(warning(&format!("{SAMPLE}# stopped: errno 28\n")).contains("recording ended"));
}
