//! How a stream is cut into messages.

/// Where the first message of a stream ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Frame {
    /// More must come first. The framer bounds how much.
    Partial,
    /// The message is complete, and has this many bytes.
    Whole(usize),
    /// Nobody can tell. The worker gets what there is, and may answer, before the connection is closed.
    Broken,
}

/// How a worker's TCP connections are cut into messages, and how many there may be.
#[derive(Clone, Copy, Debug)]
pub struct Framing {
    /// Finds the end of the first message in the bytes that have come so far.
    pub frame: fn(&[u8]) -> Frame,
    /// With this many, a new one takes the place of one that has never sent a whole message, or is refused.
    pub max_connections: usize,
}
