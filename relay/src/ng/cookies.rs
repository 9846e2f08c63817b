//! Replies by cookie. A controller repeats a request whose reply was lost, and it must not be carried out twice.

use foldhash::HashMap;
use mcptt_netio::{Nanos, SECOND};

/// A reply is kept for one to two generations, as in rtpengine.
const GENERATION: Nanos = 30 * SECOND;
/// A generation ends early at this size, which bounds the memory at any request rate.
const GENERATION_BYTES: usize = 8 << 20;
const ENTRY_OVERHEAD: usize = 64;

#[derive(Default)]
pub(crate) struct Cookies {
    current: HashMap<Box<[u8]>, Box<[u8]>>,
    previous: HashMap<Box<[u8]>, Box<[u8]>>,
    started: Nanos,
    bytes: usize,
}

impl Cookies {
    pub(crate) fn reply_to(&mut self, cookie: &[u8], now: Nanos) -> Option<&[u8]> {
        let age = now - self.started;
        if age >= GENERATION || self.bytes >= GENERATION_BYTES {
            std::mem::swap(&mut self.current, &mut self.previous);
            self.current.clear();
            if age >= 2 * GENERATION {
                self.previous.clear();
            }
            self.started = now;
            self.bytes = 0;
        }
        self.current.get(cookie).or_else(|| self.previous.get(cookie)).map(AsRef::as_ref)
    }

    pub(crate) fn remember(&mut self, cookie: &[u8], reply: &[u8]) {
        self.bytes += cookie.len() + reply.len() + ENTRY_OVERHEAD;
        self.current.insert(cookie.into(), reply.into());
    }
}
