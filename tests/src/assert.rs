//! Assertions on words and figures.

/// A mebibyte.
pub const MIB: u64 = 1 << 20;

/// Asserts that the text has every one of the phrases.
#[track_caller]
pub fn assert_mentions(text: &str, phrases: &[&str]) {
    assert!(phrases.iter().all(|phrase| text.contains(phrase)), "expected {phrases:?} in: {text}");
}

/// Asserts that a figure is within `margin` of the expected one.
#[track_caller]
pub fn assert_near(found: u64, expected: u64, margin: u64) {
    assert!(found.abs_diff(expected) <= margin, "{found} is not {expected} ± {margin}");
}
