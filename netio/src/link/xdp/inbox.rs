//! Frames for one worker that have arrived on another's queue. A card picks the queue by a hash of its own.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Mutex, PoisonError};

use crate::Waker;

const LEAST_CAPACITY: usize = 256 << 10;

/// Frames back to back, each after its length.
pub(super) struct Batch {
    bytes: Vec<u8>,
    frames: u64,
}

impl Batch {
    pub(super) fn with_capacity(bytes: usize) -> Self {
        Self { bytes: Vec::with_capacity(bytes), frames: 0 }
    }

    pub(super) fn push(&mut self, frame: &[u8]) {
        self.bytes.extend_from_slice(&(frame.len() as u16).to_ne_bytes());
        self.bytes.extend_from_slice(frame);
        self.frames += 1;
    }

    /// The frame at this offset, and the offset of the next.
    pub(super) fn frame_at(&self, offset: usize) -> Option<(&[u8], usize)> {
        let (len, rest) = self.bytes[offset..].split_first_chunk::<2>()?;
        let frame = &rest[..u16::from_ne_bytes(*len).into()];
        Some((frame, offset + len.len() + frame.len()))
    }

    fn clear(&mut self) {
        self.bytes.clear();
        self.frames = 0;
    }
}

/// Aligned, so that no two workers' inboxes share a cache line.
#[repr(align(128))]
pub(crate) struct Inbox {
    /// The lock is taken once for a batch, and only to copy or swap it.
    waiting: Mutex<Batch>,
    has_frames: AtomicBool,
    drops: AtomicU64,
    pub(super) capacity: usize,
    waker: Waker,
}

impl std::fmt::Debug for Inbox {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("an inbox")
    }
}

impl Inbox {
    /// It holds at most about so many bytes.
    pub(crate) fn new(waker: Waker, bytes: usize) -> Self {
        let capacity = bytes.max(LEAST_CAPACITY);
        let waiting = Mutex::new(Batch::with_capacity(capacity));
        Self { waiting, has_frames: AtomicBool::new(false), drops: AtomicU64::new(0), capacity, waker }
    }

    /// Frames for which there was no room.
    pub(crate) fn drops(&self) -> u64 {
        self.drops.load(Ordering::Relaxed)
    }

    /// Empties `batch` into the inbox.
    pub(super) fn post(&self, batch: &mut Batch) {
        if batch.frames == 0 {
            return;
        }
        let mut waiting = self.waiting.lock().unwrap_or_else(PoisonError::into_inner);
        if waiting.bytes.len() + batch.bytes.len() <= self.capacity {
            waiting.bytes.extend_from_slice(&batch.bytes);
            self.has_frames.store(true, Ordering::Release);
        } else {
            self.drops.fetch_add(batch.frames, Ordering::Relaxed);
        }
        drop(waiting);
        batch.clear();
        self.waker.wake();
    }

    #[inline]
    pub(super) fn has_frames(&self) -> bool {
        self.has_frames.load(Ordering::Acquire)
    }

    /// Replaces `batch`, which has been read, with all that is waiting.
    pub(super) fn collect(&self, batch: &mut Batch) {
        batch.clear();
        let mut waiting = self.waiting.lock().unwrap_or_else(PoisonError::into_inner);
        std::mem::swap(&mut *waiting, batch);
        self.has_frames.store(false, Ordering::Release);
    }
}

#[test]
fn frames_come_out_in_order_and_those_without_room_are_counted() {
    let inbox = Inbox::new(crate::Io::new().unwrap().waker(), 0);
    let mut batch = Batch::with_capacity(0);
    for number in 0..300 {
        batch.push(&[number as u8; 1022]);
        inbox.post(&mut batch);
    }
    assert_eq!(inbox.drops(), 44);
    inbox.collect(&mut batch);
    let mut offset = 0;
    for number in 0..=255 {
        let (frame, next) = batch.frame_at(offset).unwrap();
        assert_eq!(frame, [number; 1022]);
        offset = next;
    }
    assert!(batch.frame_at(offset).is_none() && !inbox.has_frames());
}
