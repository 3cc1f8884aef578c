//! `report` and `diff`, on files and on real processes.

mod faulty;
mod files;
mod processes;
mod remedies;
mod whole;
mod workers;

#[track_caller]
fn assert_fits_a_screen(text: &str) {
    assert!(text.lines().count() <= 40 && text.lines().all(|line| line.chars().count() <= 80), "{text}");
}
