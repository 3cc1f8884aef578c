use core::ffi::{c_int, c_void};
use core::hint::black_box;
use std::string::ToString;
use std::vec::Vec;

use super::store::CallStackId;
use super::{Frame, MAX_FRAMES, capture, loader};

/// Our frames and those of libgcc's unwinder, from the caller of this function up.
#[inline(never)]
fn both_call_stacks() -> (Vec<usize>, Vec<usize>) {
    let (mut ours, mut theirs) = ([0; MAX_FRAMES], [0usize; MAX_FRAMES]);
    let our_length = capture(&mut ours);
    // SAFETY: the array has that many words.
    let their_length = unsafe { libc::backtrace(theirs.as_mut_ptr().cast(), MAX_FRAMES as c_int) };
    (ours[1..our_length].to_vec(), theirs[1..their_length as usize].to_vec())
}

#[inline(never)]
fn below_large_aligned_frames(depth: usize) -> (Vec<usize>, Vec<usize>) {
    #[repr(align(256))]
    struct Aligned([u8; 9000]);
    let buffer = black_box(Aligned([0; 9000]));
    let call_stacks = if depth == 0 { both_call_stacks() } else { below_large_aligned_frames(depth - 1) };
    black_box(&buffer.0);
    call_stacks
}

#[test]
fn agrees_with_libgcc_with_a_cold_and_a_warm_cache() {
    for _ in 0..2 {
        let (ours, theirs) = below_large_aligned_frames(5);
        assert!(ours.len() > 6);
        assert_eq!(ours, theirs);
    }
}

#[test]
fn passes_through_libc() {
    unsafe extern "C" fn compare(_: *const c_void, _: *const c_void) -> c_int {
        let (ours, theirs) = both_call_stacks();
        assert_eq!(ours, theirs);
        0
    }
    // SAFETY: two elements of one byte.
    unsafe { libc::qsort([0u8; 2].as_mut_ptr().cast(), 2, 1, Some(compare)) };
}

#[test]
fn all_ways_of_asking_the_loader_agree() {
    loader::start();
    for address in [capture as *const () as usize, libc::qsort as *const () as usize] {
        let [listed, found, locked] = [loader::find, loader::find_unloadable, loader::find_with_lock]
            .map(|find| find(address).map(|it| (it.name, it.extent(), it.build_id())).unwrap());
        assert_eq!((&listed, &found), (&locked, &locked));
        assert!(loader::find(address).unwrap().is_permanent);
    }
    assert!(loader::find(4096).is_none() && loader::find_with_lock(4096).is_none());
}

#[test]
fn a_frame_names_its_file() {
    let frame = Frame(CallStackId::of_caller::<4>().unwrap().frames()[0]).to_string();
    assert!(frame.starts_with(&std::format!("{}+0x", std::env::current_exe().unwrap().display())), "{frame}");
    assert_eq!(Frame(4096).to_string(), "0x1000");
}

#[test]
fn threads_that_store_the_same_call_stacks_get_the_same_ids() {
    let call_stack = |number: usize| (0..number % 40).map(|depth| number * 64 + depth).collect::<Vec<_>>();
    let store_all =
        || (0..20_000).map(|number| CallStackId::of(&call_stack(number)).unwrap()).collect::<Vec<_>>();
    let (ids, others) = std::thread::scope(|scope| {
        let other = scope.spawn(store_all);
        (store_all(), other.join().unwrap())
    });
    assert_eq!(ids, others);
    assert!(ids.iter().enumerate().all(|(number, id)| id.frames() == call_stack(number)));
}
