//! Numbers as spreadsheets respell them. A spelling is accepted only if it cannot have lost a digit.

use super::error::quoted;
use crate::dump::Mask;

/// A whole decimal number. Also `12.0`, `1,048,576`, `1.024` and `1.2E+01`.
pub(super) fn decimal(text: &str) -> Result<u64, String> {
    if let Ok(number) = text.parse() {
        return Ok(number);
    }
    if text.is_empty() {
        return Err("the number is missing".into());
    }
    if is_digits(text) {
        return Err(format!("{} is too large", quoted(text)));
    }
    if let Some(exact) = with_exponent(text) {
        return exact.ok_or_else(|| rounded_by_spreadsheet(text));
    }
    match (without_zero_fraction(text), without_grouping(text)) {
        (Some(whole), Some(grouped)) if whole != grouped => {
            Err(format!("{} could be {whole} or {grouped}: write it in plain digits", quoted(text)))
        }
        (whole, grouped) => {
            whole.or(grouped).ok_or_else(|| format!("{} is not a whole number", quoted(text)))
        }
    }
}

/// An address. Without `0x` it must end in 0, as a row's does: that exposes a column turned into decimal.
pub(super) fn row_address(text: &str) -> Result<u64, String> {
    if after_prefix(text).is_none() && !text.ends_with('0') {
        return Err(not_hexadecimal(text));
    }
    address(text)
}

/// A hexadecimal address, with or without `0x`.
pub(super) fn address(text: &str) -> Result<u64, String> {
    let digits = after_prefix(text).unwrap_or(text);
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Err(not_hexadecimal(text));
    }
    u64::from_str_radix(digits, 16).map_err(|_| format!("{} is too large for an address", quoted(text)))
}

/// A hexadecimal number of any length. `words` is scratch space.
pub(super) fn mask(text: &str, words: &mut Vec<u64>) -> Result<Mask, String> {
    let digits = after_prefix(text).or((text == "0").then_some(text)).ok_or_else(|| not_hexadecimal(text))?;
    words.clear();
    let mut all_digits = 0;
    words.extend(digits.as_bytes().rchunks(16).map(|chunk| {
        chunk.iter().fold(0, |word, &byte| {
            let digit = DIGIT_VALUES[usize::from(byte)];
            all_digits |= digit;
            word << 4 | u64::from(digit)
        })
    }));
    if digits.is_empty() || all_digits == NOT_A_DIGIT {
        return Err(not_hexadecimal(text));
    }
    Ok(Mask::from_words(words))
}

const NOT_A_DIGIT: u8 = 0xff;

/// Masks are most of a large dump, and a table reads them without a branch for each digit.
const DIGIT_VALUES: [u8; 256] = {
    let (mut values, mut byte) = ([NOT_A_DIGIT; 256], 0);
    while byte < 256 {
        if let Some(digit) = (byte as u8 as char).to_digit(16) {
            values[byte] = digit as u8;
        }
        byte += 1;
    }
    values
};

fn after_prefix(text: &str) -> Option<&str> {
    text.strip_prefix("0x").or_else(|| text.strip_prefix("0X"))
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// `None` unless the text has an exponent; then its value, if the digits reach down to the units.
fn with_exponent(text: &str) -> Option<Option<u64>> {
    let (mantissa, exponent) = text.split_once(['e', 'E'])?;
    let (whole, fraction) = mantissa.split_once(['.', ',']).unwrap_or((mantissa, ""));
    let exponent: i32 = exponent.parse().ok()?;
    if !is_digits(whole) || !(fraction.is_empty() || is_digits(fraction)) {
        return None;
    }
    let split = usize::try_from(exponent).ok().and_then(|places| fraction.split_at_checked(places));
    let exact = split.filter(|(_, rest)| rest.bytes().all(|byte| byte == b'0'));
    Some(exact.and_then(|(moved, _)| format!("{whole}{moved}").parse().ok()))
}

fn without_zero_fraction(text: &str) -> Option<u64> {
    let (whole, fraction) = text.rsplit_once(['.', ','])?;
    let point = &text[whole.len()..=whole.len()];
    if fraction.is_empty() || fraction.bytes().any(|byte| byte != b'0') || whole.contains(point) {
        return None;
    }
    whole.parse().ok().or_else(|| without_grouping(whole))
}

fn without_grouping(text: &str) -> Option<u64> {
    let separator = text.chars().find(|c| ",.' \u{a0}\u{202f}\u{2019}".contains(*c))?;
    let (first, rest) = text.split_once(separator)?;
    let well_grouped = is_digits(first)
        && first.len() <= 3
        && !first.starts_with('0')
        && rest.split(separator).all(|group| group.len() == 3 && is_digits(group));
    well_grouped.then(|| text.replace(separator, "").parse().ok())?
}

fn not_hexadecimal(text: &str) -> String {
    match text {
        "" => "the number is missing".into(),
        _ if with_exponent(text).is_some() => rounded_by_spreadsheet(text),
        _ => format!("{} is not a hexadecimal number like 0x1f", quoted(text)),
    }
}

fn rounded_by_spreadsheet(text: &str) -> String {
    format!(
        "{} has lost digits, probably in a spreadsheet. Use the original dump, or import the column as text",
        quoted(text)
    )
}
