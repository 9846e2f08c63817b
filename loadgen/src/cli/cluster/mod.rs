//! A run on many hosts under mpirun. Every rank runs one shard, and rank 0 also leads.

mod lead;
mod link;
mod member;
mod message;

use std::time::Duration;

pub(super) use lead::Lead;
use link::Link;

use super::{Exit, Outcome};

/// Each side tells the other this often that it is alive, and gives it up after so long a silence.
const BEAT: Duration = Duration::from_millis(500);
const SILENCE: Duration = Duration::from_secs(5);

/// Only rank 0 calls `command`, and only its exit code is not zero, so mpirun's is the run's.
pub(super) fn take_part(command: impl FnOnce(Lead) -> Outcome) -> Outcome {
    let (link, for_lead, for_member) = Link::open()?;
    let post = link.post.clone();
    let member =
        std::thread::Builder::new().name("member".to_owned()).spawn(move || member::serve(&post, &for_member))?;
    let outcome = (link.post.rank == 0).then(|| command(Lead::new(link.post.clone(), for_lead, link.ranks)));
    let is_whole = member.join().unwrap_or(false) && link.close();
    match outcome {
        Some(outcome) => outcome,
        None if is_whole => Ok(Exit::Pass),
        None => Ok(Exit::Invalid),
    }
}
