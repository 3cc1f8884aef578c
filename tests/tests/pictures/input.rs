//! Hostile, damaged and piped input.

use std::fs::{self, File};
use std::process::Stdio;

use dfwmalloc_tests::{assert_refused, program, stdout_of};

use crate::heaps::{self, Files, HOSTILE};
use crate::picture::Picture;

#[test]
fn markup_and_control_characters_stay_text() {
    let text = format!("\x1b[2J\u{202e}\u{ffff}{HOSTILE}");
    let files = Files::of(&[heaps::with_text(&text), heaps::with_text(&text)]);
    let plain = Files::of(&[heaps::with_text("x"), heaps::with_text("x")]);
    for options in [&["--width", "4000"][..], &["--width", "4000", "--title", &text]] {
        let picture = Picture::parse(&files.draw(options));
        assert_eq!(picture.texts[0], format!(r"\x1b[2J\u{{202e}}\u{{ffff}}{HOSTILE}"));
        assert_eq!(picture.elements, Picture::parse(&plain.draw(&options[..2])).elements);
    }
    let tags = |files: &Files| files.draw(&["--html"]).matches('<').count();
    assert_eq!(tags(&files), tags(&plain));
}

#[test]
fn a_file_standard_input_and_an_output_file_agree() {
    let files = Files::of(&[heaps::threads(20)]);
    let (svg, output) = (files.draw(&[]), files.folder.path().join("out.svg"));
    for arguments in [&[][..], &["-"]] {
        assert!(
            svg == stdout_of(
                program("dfwmalloc-svg").args(arguments).stdin(File::open(&files.paths[0]).unwrap())
            )
        );
    }
    assert_eq!(files.draw(&["-o", output.to_str().unwrap()]), "");
    assert!(svg == fs::read_to_string(output).unwrap());
    assert!(files.draw(&["--html"]) == files.draw(&["--html"]));
}

#[test]
fn a_bad_row_is_named_and_the_old_picture_survives() {
    let files = Files::of_texts([heaps::small().text().replace("16,5,3", "16,five,3")]);
    let output = files.folder.path().join("out.svg");
    fs::write(&output, "old").unwrap();
    assert_refused(files.command(&[]).arg("-o").arg(&output), &["0.txt", "line 8", "used"]);
    assert_eq!(fs::read_to_string(output).unwrap(), "old");
}

#[test]
fn a_cut_dump_is_drawn_only_on_request_and_marked() {
    let text = heaps::small().text();
    let files = Files::of_texts([text[..text.len() - 30].to_owned()]);
    assert_refused(&mut files.command(&[]), &["--partial"]);
    Picture::parse(&files.draw(&["--partial"])).assert_says(&["PARTIAL DUMP", "8 blocks"]);
}

#[test]
fn mistaken_options_say_what_would_work() {
    let files = Files::of(&[heaps::small()]);
    assert_refused(&mut files.command(&["--arena", "9"]), &["The dump has arenas 1, 2"]);
    assert_refused(
        &mut files.command(&["--html", "--size-class", "100"]),
        &["size classes 16 B, 128 B, 1024 B"],
    );
    assert_refused(&mut files.command(&["--address", "main"]), &["hexadecimal"]);
    assert_refused(&mut files.command(&["--width", "0"]), &["400"]);
    assert_refused(&mut files.command(&["-o", files.paths[0].to_str().unwrap()]), &["would replace it"]);
}

#[test]
fn a_closed_pipe_is_no_error() {
    let files = Files::of(&[heaps::survivors(64, 3)]);
    let mut child = files.command(&[]).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    drop(child.stdout.take());
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
}

#[test]
fn a_directory_stands_for_its_series() {
    let (files, series) = (Files::of(&[heaps::small(), heaps::threads(3)]), tempfile::tempdir().unwrap());
    for (path, name) in files.paths.iter().zip(["dump-9.txt", "dump-10.txt"]) {
        fs::copy(path, series.path().join(name)).unwrap();
    }
    assert!(stdout_of(program("dfwmalloc-svg").arg(series.path())) == files.draw(&[]));
}
