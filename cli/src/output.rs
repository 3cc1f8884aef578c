//! What the tools write: files that are either whole or as they were before, and messages.

use std::fmt::Display;
use std::fs::{self, File, Permissions};
use std::io::{self, BufWriter, ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use tempfile::TempPath;

use crate::display::printable;

/// Prints a program's message on standard error, as plain text whatever names it quotes. A closed stream is
/// no reason to stop.
pub fn say(program: &str, message: impl Display) {
    let message = message.to_string();
    let lines: Vec<_> = message.split('\n').map(printable).collect();
    let _ = io::stderr().write_all(format!("{program}: {}\n", lines.join("\n")).as_bytes());
}

/// Fails if the output would replace one of the inputs, under any name. The input `-` is standard input.
pub fn protect(inputs: &[impl AsRef<Path>], output: Option<&Path>) -> io::Result<()> {
    let identity = |path: &Path| {
        let path = if path == Path::new("-") { Path::new("/dev/stdin") } else { path };
        fs::metadata(path).ok().filter(fs::Metadata::is_file).map(|file| (file.dev(), file.ino()))
    };
    let Some(output) = output.filter(|&path| path != Path::new("-")) else { return Ok(()) };
    match identity(output) {
        file @ Some(_) if inputs.iter().any(|input| identity(input.as_ref()) == file) => {
            let why = "it is an input too, and the result would replace it. Choose another name";
            Err(naming(output, io::Error::new(ErrorKind::InvalidInput, why)))
        }
        _ => Ok(()),
    }
}

/// Runs `write` on a file, or on standard output for `None` and `-`. A reader that closes the pipe early is
/// not an error.
pub fn write_to(path: Option<&Path>, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<()> {
    let result = match path.filter(|&path| path != Path::new("-")) {
        Some(path) => {
            OutputFile::create(path).and_then(|mut file| write(&mut file).and_then(|()| file.commit()))
        }
        None => {
            let mut stdout = BufWriter::new(io::stdout().lock());
            write(&mut stdout).and_then(|()| stdout.flush())
        }
    };
    result.or_else(|error| if error.kind() == ErrorKind::BrokenPipe { Ok(()) } else { Err(error) })
}

/// A buffered file that takes its name at [`commit`](Self::commit), and vanishes if dropped before.
/// Devices and pipes are written directly. Every error names the path.
pub struct OutputFile {
    file: BufWriter<File>,
    path: PathBuf,
    /// The temporary file, and the name that it will take.
    rename: Option<(TempPath, PathBuf)>,
}

impl OutputFile {
    /// Starts the file. One that it replaces keeps its permissions, and a symbolic link to that stays a link.
    pub fn create(path: &Path) -> io::Result<Self> {
        Self::open(path).map_err(|error| naming(path, error))
    }

    fn open(path: &Path) -> io::Result<Self> {
        let existing = fs::metadata(path).ok();
        let is_descriptor =
            ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc/self/fd"].iter().any(|d| path.starts_with(d));
        if is_descriptor || existing.as_ref().is_some_and(|existing| !existing.is_file()) {
            let file = BufWriter::new(File::options().append(true).open(path)?);
            return Ok(Self { file, path: path.into(), rename: None });
        }
        let target = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
        let folder = target.parent().ok_or(ErrorKind::IsADirectory)?;
        let (file, temporary) = tempfile::Builder::new()
            .prefix(".dfwmalloc-")
            .make_in(folder, |name| File::create_new(name))?
            .into_parts();
        if let Some(existing) = existing {
            file.set_permissions(Permissions::from_mode(existing.permissions().mode() & 0o777))?;
        }
        Ok(Self { file: BufWriter::new(file), path: path.into(), rename: Some((temporary, target)) })
    }

    /// Gives the finished file its name.
    pub fn commit(mut self) -> io::Result<()> {
        self.flush()?;
        let Some((temporary, target)) = self.rename else { return Ok(()) };
        temporary.persist(target).map_err(|failure| naming(&self.path, failure.error))
    }
}

impl Write for OutputFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes).map_err(|error| naming(&self.path, error))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush().map_err(|error| naming(&self.path, error))
    }
}

fn naming(path: &Path, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot write {}: {error}", printable(&path.to_string_lossy())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_write_leaves_the_old_file_and_nothing_else() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("out");
        fs::write(&path, "old").unwrap();
        let failed =
            write_to(Some(&path), |out| out.write_all(b"new").and(Err(ErrorKind::StorageFull.into())));
        assert_eq!(failed.unwrap_err().kind(), ErrorKind::StorageFull);
        assert_eq!(fs::read_to_string(&path).unwrap(), "old");
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
    }

    #[test]
    fn a_replaced_file_keeps_its_link_and_permissions() {
        let folder = tempfile::tempdir().unwrap();
        let (path, link) = (folder.path().join("out"), folder.path().join("link"));
        fs::write(&path, "old").unwrap();
        fs::set_permissions(&path, Permissions::from_mode(0o640)).unwrap();
        std::os::unix::fs::symlink(&path, &link).unwrap();
        write_to(Some(&link), |out| out.write_all(b"new")).unwrap();
        assert!(link.is_symlink());
        assert_eq!(fs::read_to_string(&path).unwrap(), "new");
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o640);
    }
}
