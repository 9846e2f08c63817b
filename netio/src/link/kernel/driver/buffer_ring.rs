//! Receive buffers that the kernel picks from, and the ring through which they go back to it.

use std::io;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU16, Ordering};

use io_uring::Submitter;
use io_uring::types::BufRingEntry;

/// Page-aligned memory that the kernel may write at any time, so it is never behind a Rust reference as a whole.
struct Mapping {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: the mapping belongs to no thread, and has one owner.
unsafe impl Send for Mapping {}

impl Mapping {
    fn new(len: usize) -> io::Result<Self> {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        // SAFETY: a new anonymous mapping overlaps nothing.
        let start = unsafe { libc::mmap(std::ptr::null_mut(), len, access, flags, -1, 0) };
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let start = NonNull::new(start.cast()).ok_or_else(io::Error::last_os_error)?;
        Ok(Self { start, len })
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the range that `new` mapped, and no borrow of it outlives `self`.
        unsafe { libc::munmap(self.start.as_ptr().cast(), self.len) };
    }
}

pub(super) struct BufferRing {
    ring: Mapping,
    buffers: Mapping,
    count: u16,
    buffer_len: usize,
    tail: u16,
}

impl BufferRing {
    /// `count` is a power of two.
    ///
    /// # Safety
    /// No receive on this group may be in flight when the result is dropped.
    pub(super) unsafe fn register(
        submitter: &Submitter<'_>,
        group: u16,
        count: u16,
        buffer_len: usize,
    ) -> io::Result<Self> {
        assert!(count.is_power_of_two(), "slots are found by masking");
        let ring = Mapping::new(usize::from(count) * size_of::<BufRingEntry>())?;
        let buffers = Mapping::new(usize::from(count) * buffer_len)?;
        // SAFETY: the ring is page-aligned and holds `count` entries. The caller vouches for how long it lives.
        unsafe { submitter.register_buf_ring_with_flags(ring.start.as_ptr() as u64, count, group, 0)? };
        let mut this = Self { ring, buffers, count, buffer_len, tail: 0 };
        for id in 0..count {
            this.give_back(id);
        }
        this.publish();
        Ok(this)
    }

    /// # Safety
    /// A completion must have handed buffer `id` to us, and it must not have been given back since.
    pub(super) unsafe fn filled(&self, id: u16, len: usize) -> &[u8] {
        // SAFETY: the range is inside one buffer, which the kernel leaves alone until it is given back.
        unsafe { std::slice::from_raw_parts(self.buffer(id), len.min(self.buffer_len)) }
    }

    /// The kernel sees the buffer after the next `publish`.
    pub(super) fn give_back(&mut self, id: u16) {
        let slot = usize::from(self.tail & (self.count - 1));
        // SAFETY: the slot is inside the ring. The kernel reads the ring only while this thread is in a system call.
        let entry = unsafe { &mut *self.ring.start.as_ptr().cast::<BufRingEntry>().add(slot) };
        entry.set_addr(self.buffer(id) as u64);
        entry.set_len(self.buffer_len as u32);
        entry.set_bid(id);
        self.tail = self.tail.wrapping_add(1);
    }

    pub(super) fn publish(&mut self) {
        // SAFETY: the tail is an aligned u16 inside the first entry of the ring.
        let tail = unsafe { AtomicU16::from_ptr(BufRingEntry::tail(self.ring.start.as_ptr().cast()).cast_mut()) };
        tail.store(self.tail, Ordering::Release);
    }

    fn buffer(&self, id: u16) -> *const u8 {
        self.buffers.start.as_ptr().wrapping_add(usize::from(id & (self.count - 1)) * self.buffer_len)
    }
}
