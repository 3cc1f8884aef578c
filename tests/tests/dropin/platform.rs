//! On a system that is not supported, the start stops with one sentence.

use dfwmalloc_tests::case;

use crate::cases::{MAIN, build, ours};

#[test]
fn an_old_glibc_or_another_page_size_stops_the_start() {
    for (flag, status, message) in [
        ("-DVERSION=\"2.9\"", 127, "dfwmalloc: this is glibc 2.9, and DFWMalloc needs 2.31 or later\n"),
        ("-DVERSION=\"2.31\"", 0, ""),
        ("-DVERSION=\"3.0.9000\"", 0, ""),
        ("-DPAGES", 127, "dfwmalloc: pages have 16384 bytes here, and DFWMalloc needs pages of 4096\n"),
    ] {
        for variant in ours(MAIN) {
            let output =
                case(variant, &build("other_platform.c", &[flag, "-rdynamic"]), &[]).output().unwrap();
            assert_eq!(
                (output.status.code(), &*String::from_utf8_lossy(&output.stderr)),
                (Some(status), message)
            );
        }
    }
}
