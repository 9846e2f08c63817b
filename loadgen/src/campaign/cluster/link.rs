//! The one thread that calls MPI. Open MPI spins in every blocking call, so this one only polls, and sleeps between.

use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use mpi::topology::SimpleCommunicator;
use mpi::traits::{Communicator, Destination, Source};

use super::SILENCE;
use super::message::{Message, ToLead, ToMember};

const POLL: Duration = Duration::from_millis(2);
/// A member's intervals for a minute. Past that it has long given the lead up.
const BACKLOG: usize = 1024;

enum Order {
    Send(usize, Box<Message>),
    Close,
}

/// Sends without waiting. What does not fit is dropped, which the other side takes for silence.
#[derive(Clone)]
pub(super) struct Post {
    pub(super) rank: usize,
    orders: Sender<Order>,
    /// What stays on this rank goes around the MPI thread, which a cut link can hold up.
    own: Inboxes,
}

#[derive(Clone)]
struct Inboxes {
    lead: Sender<(usize, ToLead)>,
    member: Sender<ToMember>,
}

impl Inboxes {
    /// Waits for room, since a lost interval would falsify the sums.
    fn deliver(&self, from: usize, message: Message) -> bool {
        match message {
            Message::ToLead(message) => self.lead.send((from, message)).is_ok(),
            Message::ToMember(message) => self.member.send(message).is_ok(),
        }
    }
}

impl Post {
    pub(super) fn to_lead(&self, message: ToLead) -> bool {
        self.send(0, Message::ToLead(message))
    }

    pub(super) fn to_member(&self, rank: usize, message: ToMember) {
        self.send(rank, Message::ToMember(message));
    }

    fn send(&self, to: usize, message: Message) -> bool {
        if to == self.rank {
            self.own.deliver(to, message)
        } else {
            self.orders.try_send(Order::Send(to, Box::new(message))).is_ok()
        }
    }
}

/// Each message comes with the rank that sent it.
pub(super) type ForLead = Receiver<(usize, ToLead)>;

/// What the MPI thread hands over once MPI has started.
struct Opened {
    post: Post,
    ranks: usize,
    for_lead: ForLead,
    for_member: Receiver<ToMember>,
}

pub(super) struct Link {
    pub(super) post: Post,
    pub(super) ranks: usize,
    thread: JoinHandle<()>,
}

impl Link {
    /// Returns once every rank has started.
    pub(super) fn open() -> Result<(Self, ForLead, Receiver<ToMember>), Box<dyn std::error::Error>> {
        let (opened, opening) = crossbeam_channel::bounded(1);
        let thread = std::thread::Builder::new().name("mpi".to_owned()).spawn(move || run_mpi(&opened))?;
        let Opened { post, ranks, for_lead, for_member } = opening.recv().map_err(|_| "MPI did not start")?;
        Ok((Self { post, ranks, thread }, for_lead, for_member))
    }

    /// Shuts MPI down. False if some rank has not joined in.
    pub(super) fn close(&self) -> bool {
        let deadline = Instant::now() + SILENCE;
        _ = self.post.orders.try_send(Order::Close);
        while !self.thread.is_finished() && Instant::now() < deadline {
            std::thread::sleep(POLL);
        }
        self.thread.is_finished()
    }
}

/// Starts MPI, and carries messages until the link is closed.
fn run_mpi(opened: &Sender<Opened>) {
    let Some((universe, _)) = mpi::initialize_with_threading(mpi::Threading::Funneled) else { return };
    let world = universe.world();
    let ranks = world.size() as usize;
    let room = BACKLOG + 8 * ranks;
    let (orders, queue) = crossbeam_channel::bounded(room);
    let (lead, for_lead) = crossbeam_channel::bounded(room);
    let (member, for_member) = crossbeam_channel::bounded(room);
    let inboxes = Inboxes { lead, member };
    let post = Post { rank: world.rank() as usize, orders, own: inboxes.clone() };
    _ = opened.send(Opened { post, ranks, for_lead, for_member });

    let is_closed_in_order = Exchange { world, inboxes }.serve(&queue);
    // Shutting MPI down waits for every rank, so it is left out unless all are known to be there.
    if !is_closed_in_order {
        std::mem::forget(universe);
    }
}

struct Exchange {
    world: SimpleCommunicator,
    inboxes: Inboxes,
}

impl Exchange {
    /// True if it was closed in order.
    fn serve(&self, orders: &Receiver<Order>) -> bool {
        loop {
            self.receive();
            match orders.recv_timeout(POLL) {
                Ok(Order::Send(to, message)) => self.send(to, &message),
                Ok(Order::Close) => return true,
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return false,
            }
        }
    }

    /// A send to a rank that is cut off may never end. The silence that follows stops the others, as it should.
    fn send(&self, to: usize, message: &Message) {
        let bytes = serde_json::to_vec(message).expect("every key is a string");
        mpi::request::scope(|scope| {
            let mut request = self.world.process_at_rank(to as i32).immediate_send(scope, &bytes[..]);
            while let Err(unfinished) = request.test() {
                request = unfinished;
                self.receive();
                std::thread::sleep(POLL / 8);
            }
        });
    }

    fn receive(&self) {
        while let Some((found, status)) = self.world.any_process().immediate_matched_probe() {
            let length = status.count(<u8 as mpi::traits::Equivalence>::equivalent_datatype());
            let mut bytes = vec![0_u8; length as usize];
            mpi::request::scope(|scope| {
                let mut request = found.immediate_matched_receive_into(scope, &mut bytes[..]);
                while let Err(unfinished) = request.test() {
                    request = unfinished;
                    std::thread::sleep(POLL / 8);
                }
            });
            // A rank of another version may not be understood. Its greeting says so.
            if let Ok(message) = serde_json::from_slice(&bytes) {
                self.inboxes.deliver(status.source_rank() as usize, message);
            }
        }
    }
}
