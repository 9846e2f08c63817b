//! One UE's part in its group's SAP call. Clause numbers in comments are the draft's, under 10.2.

use super::{Cache, Config, Digest, ReplyPolicy, SessionKey};
use crate::deadlines::{Deadlines, timers};
use crate::{Nanos, Random, between};

type Outputs = crate::Outputs<Output>;

timers! {
    enum Timer[2] { Reply, Repeat }
}

/// What a [`SapCall`] asks of its host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Output {
    /// Send our announcement of the call.
    Announce {
        /// The session ID of the call.
        call: u64,
        /// Whether it answers another member's announcement. It is false for the originator's first one and for
        /// periodic ones.
        reply: bool,
    },
    /// Send the deletion of our announcement.
    Delete,
    /// Start the call's media. Floor control starts here too.
    MediaUp {
        /// Whether we started the call.
        originator: bool,
    },
    /// Stop the call's media and floor control.
    MediaDown,
    /// A reply that the rate cap has merged with another.
    ReplyCapped,
    /// A reply that another member's has made needless.
    ReplySuppressed,
}

#[derive(Clone, Copy, Debug)]
struct Call {
    id: u64,
    /// The session that invited us, with whose end we leave. An originator has none.
    inviter: Option<SessionKey>,
    media_up: bool,
    last_announced: Option<Nanos>,
}

/// One UE's part in the SAP call of its group.
#[derive(Clone, Debug, Default)]
pub struct SapCall {
    call: Option<Call>,
    /// Answers to a call that is over are still on their way, and must not start it again.
    last_left: Option<u64>,
    deadlines: Deadlines<Timer, 2>,
}

impl SapCall {
    /// The session ID of the call that we are in, or are starting.
    pub fn call(&self) -> Option<u64> {
        self.call.map(|call| call.id)
    }

    /// When to call `expire`, if any timer is running.
    pub fn deadline(&self) -> Option<Nanos> {
        self.deadlines.earliest().map(|(_, due)| due)
    }

    /// The user starts a call (3.1), and so leaves any other. `id` should be random.
    pub fn start(&mut self, config: &Config, now: Nanos, id: u64) -> Outputs {
        let left = self.release();
        self.call = Some(Call { id, inviter: None, media_up: false, last_announced: None });
        left.then(self.announce(config, now, false))
    }

    /// The user leaves the call. Our announcement is deleted, if we have sent one.
    pub fn release(&mut self) -> Outputs {
        let Some(call) = self.call.take() else { return Outputs::none() };
        self.last_left = Some(call.id);
        self.deadlines.stop_all();
        let mut outputs = Outputs::none();
        if call.media_up {
            outputs = outputs.and(Output::MediaDown);
        }
        if call.last_announced.is_some() {
            outputs = outputs.and(Output::Delete);
        }
        outputs
    }

    /// An announcement for our group has gone into the cache (3.1, 3.2).
    pub fn receive(&mut self, config: &Config, now: Nanos, digest: &Digest, random: &mut impl Random) -> Outputs {
        match &mut self.call {
            _ if self.last_left == Some(digest.call) => Outputs::none(),
            Some(call) if call.id == digest.call => {
                let mut outputs = Outputs::none();
                if !call.media_up {
                    // This is the first answer to our call.
                    call.media_up = true;
                    outputs = outputs.and(Output::MediaUp { originator: true });
                }
                let is_anothers_reply = call.inviter != Some(digest.session);
                match config.reply {
                    ReplyPolicy::Always => outputs.then(self.reply_within_cap(config, now)),
                    ReplyPolicy::Backoff if is_anothers_reply && self.deadlines.is_running(Timer::Reply) => {
                        self.deadlines.stop(Timer::Reply);
                        outputs.and(Output::ReplySuppressed)
                    }
                    _ => outputs,
                }
            }
            Some(Call { inviter: None, .. }) => Outputs::none(),
            // A member that missed the deletion takes the group's next call as the end of the last one.
            _ => {
                let outputs = self.release().and(Output::MediaUp { originator: false });
                self.call =
                    Some(Call { id: digest.call, inviter: Some(digest.session), media_up: true, last_announced: None });
                if config.reply != ReplyPolicy::Backoff {
                    return outputs.then(self.announce(config, now, true));
                }
                self.deadlines.start(Timer::Reply, now + between(0.0, 1.0, config.backoff, random));
                outputs
            }
        }
    }

    /// A session was deleted, has ended or has timed out (2.3).
    pub fn session_gone(&mut self, session: SessionKey) -> Outputs {
        if self.call.is_some_and(|call| call.inviter == Some(session)) { self.release() } else { Outputs::none() }
    }

    /// Handles the earliest timer, if it is due. `own_size` is that of our announcement.
    pub fn expire(
        &mut self,
        config: &Config,
        now: Nanos,
        cache: &Cache,
        own_size: usize,
        random: &mut impl Random,
    ) -> Outputs {
        let Some((timer, _)) = self.deadlines.take_due(now) else { return Outputs::none() };
        match timer {
            Timer::Reply => self.announce(config, now, true),
            Timer::Repeat => {
                let Some(last) = self.last_announced() else { return Outputs::none() };
                // Reconsideration (RFC 2974 section 3.1): the time is drawn anew from what is known by now.
                let due = last + between(2.0 / 3.0, 4.0 / 3.0, cache.interval(config, own_size), random);
                if due <= now {
                    return self.announce(config, now, false);
                }
                self.deadlines.start(Timer::Repeat, due);
                Outputs::none()
            }
        }
    }

    fn last_announced(&self) -> Option<Nanos> {
        self.call?.last_announced
    }

    fn reply_within_cap(&mut self, config: &Config, now: Nanos) -> Outputs {
        let allowed_at = self.last_announced().map_or(now, |last| last + config.reply_spacing);
        if self.deadlines.is_running(Timer::Reply) {
            return Outputs::one(Output::ReplyCapped);
        }
        if allowed_at <= now {
            return self.announce(config, now, true);
        }
        self.deadlines.start(Timer::Reply, allowed_at);
        Outputs::none()
    }

    /// The repeat is first considered at the earliest time that any draw could give.
    fn announce(&mut self, config: &Config, now: Nanos, reply: bool) -> Outputs {
        let Some(call) = &mut self.call else { return Outputs::none() };
        call.last_announced = Some(now);
        self.deadlines.start(Timer::Repeat, now + config.shortest_interval / 3 * 2);
        Outputs::one(Output::Announce { call: call.id, reply })
    }
}
