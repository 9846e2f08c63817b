//! One turn of the streams, in which the worker gets its messages and events.

use super::pace::Voice;
use super::read::{self, Buffers};
use super::table::Id;
use super::{StreamChange, Task, event};
use crate::kernel::clock;
use crate::{Io, Nanos, Worker};

/// Works through what is ready for a short while. `datagrams` is how many the driver's latest poll brought.
pub(crate) fn serve(io: &mut Io, worker: &mut impl Worker, datagrams: u64) {
    let Some(streams) = io.link.streams() else { return };
    let Some(due) = streams.due() else { return };
    let began = clock::now();
    if began < due {
        return;
    }
    let voice = Voice { next_timer: io.timers.earliest(), next_precise_timer: io.timers.earliest_precise(), datagrams };
    let Some(end) = streams.pace.begin_turn(began, voice) else { return };
    if streams.must_poll {
        streams.gather();
    }
    while streams.dismiss_leaver(began) && clock::now() < end {}
    let mut buffers = std::mem::take(&mut streams.buffers);
    take_steps(io, worker, &mut buffers, end);
    if let Some(streams) = io.link.streams() {
        streams.buffers = buffers;
        streams.pace.end_turn(began, clock::now());
    }
}

fn take_steps(io: &mut Io, worker: &mut impl Worker, buffers: &mut Buffers, end: Nanos) {
    tell_of_closings(io, worker, end);
    let mut next = io.link.streams().and_then(|streams| streams.ready.pop_in_rotation());
    while let Some(task) = next {
        let Some(streams) = io.link.streams() else { return };
        match task {
            Task::Accept(beside) => streams.accept(beside, &mut io.stats),
            Task::Serve { id, queued_at } => serve_connection(io, worker, buffers, id, queued_at),
        }
        tell_of_closings(io, worker, end);
        if clock::now() >= end {
            return;
        }
        next = io.link.streams().and_then(|streams| streams.ready.pop());
    }
}

fn serve_connection(io: &mut Io, worker: &mut impl Worker, buffers: &mut Buffers, id: Id, queued_at: Nanos) {
    let Some(streams) = io.link.streams() else { return };
    let Some(connection) = streams.table.get_mut(id) else { return };
    connection.is_queued = false;
    if let Some(handshake) = &mut connection.handshake {
        handshake.waited += clock::now() - queued_at;
    }
    if connection.socket.is_none() {
        if let Err(closing) = streams.connect(id) {
            return streams.close(id, closing, &mut io.stats);
        }
    } else if let Some(readable_since) = connection.readable_since.take() {
        // What came after the poll's report is read too, and an answer must not seem to come before its request.
        let arrival = readable_since.max(connection.written_at);
        read::read(io, worker, buffers, id, arrival);
    }
    // Here and not at the flush, so that the answers count against the turn.
    if let Some(streams) = io.link.streams() {
        streams.write(id, &mut io.stats);
    }
}

/// Leaves those that the worker causes meanwhile for the next call.
fn tell_of_closings(io: &mut Io, worker: &mut impl Worker, end: Nanos) {
    let waiting = io.link.streams().map_or(0, |streams| streams.closed.len());
    for _ in 0..waiting {
        let Some((key, closing)) = io.link.streams().and_then(|streams| streams.closed.pop_front()) else { return };
        event::tell(io, worker, key, StreamChange::Closed(closing));
        if clock::now() >= end {
            return;
        }
    }
}
