//! From a connection's bytes to the messages that the worker gets.

use std::io::ErrorKind;
use std::mem;

use super::table::{Id, Key};
use super::{Closing, Frame, READ_LEN, StreamChange, event};
use crate::kernel::clock;
use crate::{Datagram, Io, Nanos, Worker};

/// All connections share them, so that an idle one holds none.
#[derive(Debug, Default)]
pub(super) struct Buffers {
    wire: Vec<u8>,
    decrypted: Vec<u8>,
}

/// Reads from a connection once, and gives the worker the messages that are then complete.
pub(super) fn read(io: &mut Io, worker: &mut impl Worker, buffers: &mut Buffers, id: Id, arrival: Nanos) {
    let Some(streams) = io.link.streams() else { return };
    let Some(connection) = streams.table.get_mut(id) else { return };
    buffers.wire.resize(READ_LEN, 0);
    let input = connection.read(&mut buffers.wire, &mut buffers.decrypted);
    let key = connection.key;
    let finished = connection.take_finished_handshake();
    let mut unread = mem::take(&mut connection.unread);
    let mut text = input.text;
    if !unread.is_empty() {
        unread.extend_from_slice(text);
        text = &unread;
    }
    let mut delivered = Delivered { length: text.len(), is_broken: false };
    if !connection.is_leaving {
        streams.delivering = Some(id);
        if let Some(handshake) = finished {
            let took = clock::now() - handshake.began;
            event::tell(io, worker, key, StreamChange::Secured { took, waited: handshake.waited });
        }
        delivered = deliver_messages(io, worker, key, text, arrival).unwrap_or(delivered);
    }

    // The worker's sends may have closed the connection.
    let Some(streams) = io.link.streams() else { return };
    streams.delivering = None;
    let Some(connection) = streams.table.get_mut(id) else { return };
    if delivered.length > 0 {
        connection.is_newcomer = false;
    }
    connection.unread = text[delivered.length..].to_vec();
    let end = match input.end {
        Some(Closing::ByPeer) if !connection.unread.is_empty() => Some(Closing::Failed(ErrorKind::UnexpectedEof)),
        None | Some(Closing::ByPeer) if delivered.is_broken => Some(Closing::Failed(ErrorKind::InvalidData)),
        end => end,
    };
    if let Some(closing) = end {
        connection.write_last(closing);
        streams.close(id, closing, &mut io.stats);
    } else if input.may_have_more {
        let now = clock::now();
        connection.readable_since = Some(now);
        streams.queue(id, now);
    }
}

/// How much of a connection's bytes the worker has got.
struct Delivered {
    length: usize,
    /// The last of them were no message.
    is_broken: bool,
}

/// Returns `None` if the rest is to be dropped: the worker has closed the connection or its UDP socket, or the framer
/// names more bytes than there are.
fn deliver_messages(io: &mut Io, worker: &mut impl Worker, key: Key, text: &[u8], arrival: Nanos) -> Option<Delivered> {
    let tag = io.sockets.get(key.socket)?.tag;
    let mut delivered = Delivered { length: 0, is_broken: false };
    while delivered.length < text.len() {
        let streams = io.link.streams()?;
        streams.delivering?;
        let rest = &text[delivered.length..];
        let payload = match (streams.framing.frame)(rest) {
            Frame::Partial => break,
            Frame::Whole(length) => rest.get(..length)?,
            Frame::Broken => {
                delivered.is_broken = true;
                rest
            }
        };
        delivered.length += payload.len();
        let message = Datagram {
            socket: key.socket,
            tag,
            source: key.peer,
            destination: key.local,
            arrival,
            dscp: 0,
            by_stream: true,
            stream_owner: key.origin.owner(),
            payload,
        };
        crate::run::deliver(io, worker, &message);
    }
    Some(delivered)
}
