//! A run on many hosts under mpirun. Every rank runs one shard, and rank 0 also leads.

mod lead;
mod link;
mod member;
mod message;

use std::time::Duration;

pub(crate) use lead::Lead;
use link::Link;

use super::Part;

/// Each side tells the other this often that it is alive, and gives it up after so long a silence.
const BEAT: Duration = Duration::from_millis(500);
const SILENCE: Duration = Duration::from_secs(5);

/// Only rank 0 calls `command`. The others serve it until it is done.
pub(super) fn take_part<T>(
    complain: fn(&str),
    command: impl FnOnce(Lead) -> T,
) -> Result<Part<T>, Box<dyn std::error::Error>> {
    let (link, for_lead, for_member) = Link::open()?;
    let post = link.post.clone();
    let serve = move || member::serve(&post, &for_member, complain);
    let member = std::thread::Builder::new().name("member".to_owned()).spawn(serve)?;
    let mut result = None;
    if link.post.rank == 0 {
        result = Some(command(Lead::new(link.post.clone(), for_lead, link.ranks)));
    }
    let is_whole = member.join().unwrap_or(false) && link.close();
    match result {
        Some(result) => Ok(Part::Led(result)),
        None => Ok(Part::Served { is_whole }),
    }
}
