//! A Django site under gunicorn.

use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::process::{Child, Command};

use serde_json::Value;

use dfwmalloc_tests::{json_of, list, number, report_of, signal, tool_on};

use crate::figures::count;
use crate::script;

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        // It ends its workers too.
        signal(self.0.id(), libc::SIGTERM);
        let _ = self.0.wait();
    }
}

fn get(socket: &Path, path: &str) -> Value {
    let (mut stream, mut answer) = (UnixStream::connect(socket).unwrap(), String::new());
    write!(stream, "GET /{path} HTTP/1.0\r\nHost: shop\r\n\r\n").unwrap();
    stream.read_to_string(&mut answer).unwrap();
    serde_json::from_str(answer.split_once("\r\n\r\n").unwrap().1).unwrap()
}

#[test]
fn the_workers_of_a_site_are_pinned_by_what_it_remembers() {
    let folder = tempfile::tempdir().unwrap();
    let socket = &folder.path().join("socket");
    // Requests wait in the socket until a worker is ready.
    let listener = OwnedFd::from(UnixListener::bind(socket).unwrap());
    let options = "exec gunicorn --bind fd://3 --workers 2 --preload --timeout 0 --log-level error shop 3<&0 </dev/null";
    let mut command = Command::new("sh");
    command.args(["-c", options]).current_dir(script("")).env("PYTHONDONTWRITEBYTECODE", "1").stdin(listener);
    let server = Server(command.spawn().unwrap());
    drop(command);
    std::thread::scope(|scope| [(); 2].map(|()| _ = scope.spawn(|| get(socket, "search?rows=100000"))));

    let own = get(socket, "census");
    let worker = report_of(number(&own["pid"]) as u32);
    for name in ["function", "cell", "module"] {
        let (found, tracked) = (count(&worker, name), number(&own["counts"][name]));
        assert!(found.abs_diff(tracked) <= 20 + tracked / 100, "{name}: {found} of {tracked}");
    }
    let (found, used) = (number(&worker["python"]["pools"]["live"]), number(&own["used"]));
    assert!(found.abs_diff(used) < used / 100, "{found} of {used}");

    let tree = json_of(&mut tool_on(server.0.id(), &["report", "--tree"]));
    assert_eq!((list(&tree["processes"]).len(), count(&tree, "Offer")), (3, 2000));
    let worst: Vec<_> = list(&tree["types"])[..3].iter().map(|it| it["name"].as_str().unwrap()).collect();
    assert!(worst.contains(&"Offer"), "{worst:?}");
    assert!(
        list(&tree["remedies"]).iter().any(|it| it["action"] == "python_on_malloc"),
        "{}",
        tree["remedies"]
    );
}
