//! Memory that we share with the kernel.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::ptr::NonNull;
use std::sync::atomic::AtomicU64;

/// Pages from `mmap`, until it is dropped.
#[derive(Debug)]
pub(crate) struct Mapping {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: the pages belong to no thread. Safe code reaches them only as atomics.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// Filled with zeros.
    pub(crate) fn anonymous(len: usize) -> io::Result<Self> {
        Self::new(len, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, -1, 0)
    }

    /// Asks for huge pages, which spare the processor most of its address translations. A refusal does no harm.
    pub(crate) fn prefer_huge_pages(&self) {
        // SAFETY: the range is our own mapping, and the advice changes none of its contents.
        unsafe { libc::madvise(self.start.as_ptr().cast(), self.len, libc::MADV_HUGEPAGE) };
    }

    /// Of a BPF array, or of a ring of an AF_XDP socket.
    pub(crate) fn of(fd: BorrowedFd<'_>, offset: u64, len: usize) -> io::Result<Self> {
        Self::new(len, libc::MAP_SHARED, fd.as_raw_fd(), offset as libc::off_t)
    }

    fn new(len: usize, flags: libc::c_int, fd: libc::c_int, offset: libc::off_t) -> io::Result<Self> {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: the kernel picks the address, so no memory of ours is replaced.
        let start = unsafe { libc::mmap(std::ptr::null_mut(), len, access, flags, fd, offset) };
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        Ok(Self { start: NonNull::new(start.cast()).expect("the kernel does not pick address zero"), len })
    }

    /// The address of `len` bytes at this offset, which must lie within the mapping.
    #[inline]
    pub(crate) fn at(&self, offset: usize, len: usize) -> *mut u8 {
        assert!(offset <= self.len && len <= self.len - offset, "the range is mapped");
        self.start.as_ptr().wrapping_add(offset)
    }

    /// The whole mapping, for one that is read and written in no other way.
    #[inline]
    pub(crate) fn words(&self) -> &[AtomicU64] {
        // SAFETY: the pages are aligned, initialised and live as long as `self`, and any bits are a valid number.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr().cast(), self.len / size_of::<u64>()) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is that of our own `mmap`, and nothing that borrows from it is left.
        unsafe { libc::munmap(self.start.as_ptr().cast(), self.len) };
    }
}
