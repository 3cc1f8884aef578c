//! Adds lines to the text of a finished dump.

use dfwmalloc_protocol::writer::{VERSION_LINE, Writer};

/// Puts what `write` writes before the end line, and counts the new rows in that.
pub fn append(text: &mut Vec<u8>, write: impl FnOnce(&mut Writer)) {
    let Some((length, rows)) = before_end(text) else { return };
    let (mut more, mut buffer) = (Vec::new(), vec![0; 64 << 10]);
    let mut sink = |bytes: &[u8]| {
        more.extend_from_slice(bytes);
        true
    };
    let mut writer = Writer::new(&mut buffer, &mut sink);
    write(&mut writer);
    writer.finish();
    let Some((end, more_rows)) = before_end(&more) else { return };
    text.truncate(length);
    text.extend_from_slice(&more[VERSION_LINE.len()..end]);
    text.extend_from_slice(format!("# end: {}\n", rows + more_rows).as_bytes());
}

/// Where the end line starts, and the rows that it counts.
fn before_end(text: &[u8]) -> Option<(usize, u64)> {
    let text = text.strip_suffix(b"\n")?;
    let start = text.iter().rposition(|byte| *byte == b'\n')? + 1;
    let rows: u32 = str::from_utf8(text[start..].strip_prefix(b"# end: ")?).ok()?.parse().ok()?;
    Some((start, rows.into()))
}
