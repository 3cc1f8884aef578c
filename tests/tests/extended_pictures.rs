//! Pictures in rsvg-convert and Chromium, and the viewer in Chromium under real input events.

#![cfg(feature = "extended")]

#[path = "pictures/browser.rs"]
mod browser;
#[allow(dead_code, reason = "shared with the tests that need no browser")]
#[path = "pictures/heaps.rs"]
mod heaps;
#[path = "pictures/rendering.rs"]
mod rendering;
#[path = "pictures/viewer.rs"]
mod viewer;
