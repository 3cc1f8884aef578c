//! What released libraries write and expect, spelled out.

use dfwmalloc_protocol::handshake::{self, Call, HANDLER_MASK, Name, Request};
use dfwmalloc_protocol::trace::{MAX_RECORD, Record, writer_of};
use dfwmalloc_protocol::writer::{Block, Digits, Writer};

#[test]
fn the_handshake_keeps_its_values() {
    assert_eq!(HANDLER_MASK, 0xffff_ffff_bffb_fabf);
    assert_eq!([&b""[..], b"0", b"1", b"00"].map(handshake::arms), [false, false, true, true]);
    for (request, code) in [(Request::Dump, 0xd110), (Request::Trim, 0xd120)] {
        for (index, directory) in ["/tmp", "/dev/shm", "/var/tmp", "/run"].into_iter().enumerate() {
            let call = Call::decode((code + index as u64) << 48 | 0xabc).unwrap();
            assert_eq!((call, call.request()), (Call::new(request, index, 0xabc), request));
            assert_eq!(call.pipe_path().as_c_str().to_str(), Ok(&*format!("{directory}/dfwmalloc-pipe-abc")));
        }
    }
    assert_eq!(Name::join(&[&[b'a'; 40], &[b'b'; 40]]).as_c_str().count_bytes(), 63);
}

#[test]
fn each_record_of_a_trace_has_its_line() {
    let allocate = |align, zeroed| Record::Allocate { id: 32, size: 5, thread: 1, align, zeroed };
    let cases = [
        (allocate(16, false), "a 0x20 5 1\n"),
        (allocate(8, true), "c 0x20 5 1\n"),
        (allocate(32, false), "a 0x20 5 1 32\n"),
        (Record::Resize { id: 32, size: 9, thread: 2, new_id: 64 }, "r 0x20 9 2 0x40\n"),
        (Record::Free { id: 64, thread: 3 }, "f 0x40 3\n"),
        (Record::Stopped { errno: 28 }, "# stopped: errno 28\n"),
        (
            Record::Header { pid: 7, inherits_from: Some(6) },
            "# dfwmalloc-trace 1\n# pid: 7\n# inherits_from: 6\n",
        ),
    ];
    for (record, line) in cases {
        assert_eq!(str::from_utf8(record.encode(&mut [0; MAX_RECORD])), Ok(line));
    }
    assert_eq!(writer_of(b"# dfwmalloc-trace 1\na 0x20 5 1\n"), None);
}

fn written(write: impl FnOnce(&mut Writer)) -> String {
    let (mut bytes, mut buffer) = (Vec::new(), [0; 16]);
    let mut sink = |piece: &[u8]| {
        bytes.extend_from_slice(piece);
        true
    };
    let mut writer = Writer::new(&mut buffer, &mut sink);
    write(&mut writer);
    assert!(!writer.has_failed() && writer.finish());
    String::from_utf8(bytes).unwrap()
}

#[test]
fn a_dump_has_its_header_and_counts_its_rows() {
    let block = Block {
        arena: 1,
        heap: 2,
        address: 4096,
        size: 1024,
        slot_size: 48,
        total: 20,
        high_water: 99,
        packing: b'M',
    };
    let text = written(|writer| {
        writer.note("site").number(7).address(0xabc);
        writer.header();
        writer.row(&block, &[3], [1].into_iter());
    });
    let expected = "# dfwmalloc-dump 1\n# site: 7 0xabc\n\
                    arena,heap,cb,size,n,used,freed,total,mgmnt,packing,usedmask,residentmask\n\
                    1,2,0x1000,1024,48,2,18,20,64,M,0x3,0x1\n# end: 1\n";
    assert_eq!(text, expected);
    assert!(Writer::new(&mut [0; 4], &mut |_| false).has_failed());
}

#[test]
fn digits_are_those_of_the_standard_library() {
    for value in (0..64).flat_map(|bit| [1u64 << bit, (1 << bit) - 1]).chain([u64::MAX]) {
        assert_eq!(*Digits::decimal(value), *value.to_string().as_bytes());
        assert_eq!(*Digits::hexadecimal(value), *format!("{value:x}").as_bytes());
    }
}

#[test]
fn times_are_right_in_every_month_and_cycle_of_leap_years() {
    let days = (0..1500).chain((0..400_000).step_by(997));
    for seconds in days.map(|day| day * 86_400 + day * 61 % 86_400) {
        let time = std::time::UNIX_EPOCH + std::time::Duration::from_secs(seconds);
        let line = format!("# time: {}\n", humantime::format_rfc3339_seconds(time));
        assert!(written(|writer| _ = writer.note("time").time(seconds)).contains(&line), "{line}");
    }
}
