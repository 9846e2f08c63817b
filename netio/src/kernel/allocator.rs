//! An allocator that ends the program with a plain error when memory is refused, where Rust would abort it.

use std::alloc::{GlobalAlloc, Layout};
use std::sync::atomic::{AtomicBool, Ordering};

macro_rules! cause {
    () => {
        "out of memory: the kernel gives this process no more; raise ulimit -v, or use a smaller load or input"
    };
}

/// The exit code of both programs for a set-up that cannot work.
const EXIT_CODE: i32 = 2;

static WANTS_JSON: AtomicBool = AtomicBool::new(false);
static IS_ENDING: AtomicBool = AtomicBool::new(false);

/// Wraps another allocator.
pub struct ExitWhenRefused<A>(pub A);

/// Has the error also go to standard output, as a JSON document.
pub fn report_refusal_as_json() {
    WANTS_JSON.store(true, Ordering::Relaxed);
}

fn granted(block: *mut u8) -> *mut u8 {
    if block.is_null() {
        exit();
    }
    block
}

#[cold]
fn exit() -> ! {
    // Several workers may run out at once. One speaks, and the others wait for it to end the process.
    while IS_ENDING.swap(true, Ordering::Relaxed) {
        std::thread::yield_now();
    }
    write(libc::STDERR_FILENO, concat!("error: ", cause!(), "\n"));
    if WANTS_JSON.load(Ordering::Relaxed) {
        write(libc::STDOUT_FILENO, concat!("{\n  \"error\": \"", cause!(), "\"\n}\n"));
    }
    // SAFETY: the call takes no pointer. It runs no exit handler, since one of those might allocate.
    unsafe { libc::_exit(EXIT_CODE) }
}

/// Past the standard library's buffers and locks.
fn write(descriptor: i32, text: &str) {
    // SAFETY: the kernel reads the bytes of `text`, which outlives the call.
    unsafe { libc::write(descriptor, text.as_ptr().cast(), text.len()) };
}

// SAFETY: every call goes to the inner allocator unchanged, and returns its block or does not return. None unwinds.
unsafe impl<A: GlobalAlloc> GlobalAlloc for ExitWhenRefused<A> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the same contract.
        granted(unsafe { self.0.alloc(layout) })
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the same contract.
        granted(unsafe { self.0.alloc_zeroed(layout) })
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller keeps the same contract, and the block is the inner allocator's.
        granted(unsafe { self.0.realloc(block, layout, new_size) })
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller keeps the same contract, and the block is the inner allocator's.
        unsafe { self.0.dealloc(block, layout) }
    }
}
