//! One of the four rings of an AF_XDP socket. We are either its producer or its consumer, and the kernel is the other.

use std::io;
use std::marker::PhantomData;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::kernel::mapping::Mapping;

/// An entry for which any bits are valid.
pub(crate) trait Entry: Copy {}
impl Entry for u64 {}
impl Entry for libc::xdp_desc {}

pub(crate) struct Ring<T> {
    mapping: Mapping,
    offsets: libc::xdp_ring_offset,
    /// A power of two.
    size: u32,
    /// Our own index, which the kernel sees once it is published.
    next: u32,
    entries: PhantomData<T>,
}

impl<T: Entry> Ring<T> {
    /// `which` is the ring's offset for `mmap`, such as `XDP_PGOFF_RX_RING`.
    pub(super) fn map(fd: BorrowedFd<'_>, which: u64, offsets: libc::xdp_ring_offset, size: u32) -> io::Result<Self> {
        assert!(size.is_power_of_two(), "an index wraps with a mask");
        let len = offsets.desc as usize + size as usize * size_of::<T>();
        Ok(Self { mapping: Mapping::of(fd, which, len)?, offsets, size, next: 0, entries: PhantomData })
    }

    /// For the producer: how many entries the kernel has yet to take.
    #[inline]
    pub(super) fn untaken(&self) -> u32 {
        self.next.wrapping_sub(self.word(self.offsets.consumer).load(Ordering::Acquire))
    }

    /// The ring must have a place for every frame that can be in it. `untaken` cannot confirm that there is room, as
    /// the kernel publishes its index of the fill ring only now and then.
    #[inline]
    pub(super) fn push(&mut self, entry: T) {
        // SAFETY: the slot is mapped and aligned, and the kernel does not read it until it is published.
        unsafe { self.slot().write(entry) };
        self.next = self.next.wrapping_add(1);
    }

    /// Shows the kernel what has been pushed.
    #[inline]
    pub(super) fn publish(&self) {
        self.word(self.offsets.producer).store(self.next, Ordering::Release);
    }

    /// For the consumer: how many entries are waiting.
    #[inline]
    pub(super) fn waiting(&self) -> u32 {
        self.word(self.offsets.producer).load(Ordering::Acquire).wrapping_sub(self.next)
    }

    /// Only as often as `waiting` has allowed.
    #[inline]
    pub(super) fn pop(&mut self) -> T {
        debug_assert!(self.waiting() > 0, "an entry is waiting");
        // SAFETY: the slot is mapped and aligned, and the kernel leaves it alone until it is released.
        let entry = unsafe { self.slot().read() };
        self.next = self.next.wrapping_add(1);
        entry
    }

    /// Gives the slots of the popped entries back to the kernel.
    #[inline]
    pub(super) fn release(&self) {
        self.word(self.offsets.consumer).store(self.next, Ordering::Release);
    }

    /// Whether the kernel will look at the ring again only after a system call.
    #[inline]
    pub(super) fn needs_wakeup(&self) -> bool {
        self.word(self.offsets.flags).load(Ordering::Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0
    }

    #[inline]
    fn slot(&self) -> *mut T {
        let position = (self.next & (self.size - 1)) as usize;
        self.mapping.at(self.offsets.desc as usize + position * size_of::<T>(), size_of::<T>()).cast()
    }

    #[inline]
    fn word(&self, offset: u64) -> &AtomicU32 {
        // SAFETY: the kernel has named this offset as that of an aligned word, and both sides use it atomically.
        unsafe { AtomicU32::from_ptr(self.mapping.at(offset as usize, size_of::<u32>()).cast()) }
    }
}
