//! Starts programs with sampling on, and looks up what their dumps say.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::process::Command;

use dfwmalloc_protocol::dump::{Dump, Sample};
use dfwmalloc_tests::{
    Target, armed, compile, compile_library, parse, root, saved, stdout_of, tool, tool_on,
};
use serde_json::Value;

const OPTIMISED: [&str; 4] = ["-O2", "-fomit-frame-pointer", "-fPIE", "-pie"];

/// Compiles a program of `programs/sites` as a release would be.
pub fn optimised(file: &str, flags: &[&str]) -> PathBuf {
    compile(&format!("tests/programs/sites/{file}"), &[&OPTIMISED, flags].concat())
}

/// `plugin.c`, whose function has this name and a frame of this size.
pub fn plugin(name: &str, frame: usize) -> PathBuf {
    let flags = ["-O2", &format!("-DNAME={name}"), &format!("-DFRAME={frame}")];
    compile_library("tests/programs/sites/plugin.c", &flags)
}

/// With every page sampled.
pub fn sampled(executable: impl AsRef<OsStr>) -> Command {
    let mut command = armed("fragtool", executable);
    command.env("DFWMALLOC_SITES", "1").env("DFWMALLOC_SITES_RATE", "1");
    command
}

/// `FILE:LINE)` for the line of a test program that ends with a comment.
pub fn place(file: &str, comment: &str) -> String {
    let source = std::fs::read_to_string(root().join("tests/programs/sites").join(file)).unwrap();
    let index = source.lines().position(|line| line.ends_with(&format!("// {comment}"))).unwrap();
    format!("{file}:{})", index + 1)
}

pub struct Profile {
    pub text: String,
    pub dump: Dump,
}

impl Profile {
    pub fn of(target: &Target) -> Self {
        Self::printed_by(&mut tool_on(target.pid(), &[]))
    }

    #[track_caller]
    pub fn printed_by(command: &mut Command) -> Self {
        Self::parse(stdout_of(command))
    }

    pub fn parse(text: String) -> Self {
        Self { dump: parse(&text), text }
    }

    pub fn saved(&self) -> tempfile::NamedTempFile {
        saved(&self.text)
    }

    pub fn report(&self, option: &str) -> String {
        stdout_of(tool(&["report", option]).arg(self.saved().path()))
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.report("--json")).unwrap()
    }

    pub fn samples(&self, requested: u64) -> Vec<&Sample> {
        self.dump.metadata().samples.iter().filter(|sample| sample.requested == requested).collect()
    }

    /// The frames of the one site that has asked for a size, innermost first.
    #[track_caller]
    pub fn frames(&self, requested: u64) -> Vec<&str> {
        let (samples, metadata) = (self.samples(requested), self.dump.metadata());
        assert!(!samples.is_empty(), "no sample of {requested} bytes");
        assert!(samples.iter().all(|sample| sample.site == samples[0].site), "{samples:?}");
        let addresses = metadata.sites[&samples[0].site].iter();
        addresses.flat_map(|address| &metadata.frames[address]).map(String::as_str).collect()
    }

    /// The same, without their places.
    #[track_caller]
    pub fn functions(&self, requested: u64) -> Vec<&str> {
        let frames = self.frames(requested).into_iter();
        frames.map(|frame| frame.rsplit_once(" (").map_or(frame, |(function, _)| function)).collect()
    }

    /// Checks the innermost functions of a site.
    #[track_caller]
    pub fn expect(&self, requested: u64, innermost: &[&str]) {
        let functions = self.functions(requested);
        assert!(functions.starts_with(innermost), "{requested} bytes: {functions:#?}");
    }
}

/// The name in the first of some frames.
pub fn function_of(frames: &Value) -> &str {
    frames[0].as_str().unwrap().split(" (").next().unwrap()
}
