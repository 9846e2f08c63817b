//! A call of the ng protocol: its dialogs, and which of them a request is about.
//!
//! Each branch of a forked call is a dialog with ports of its own on both sides. The caller sends to the ports in the
//! answer that it has accepted, so the relay need not know which branch has won.

use std::net::SocketAddr;

use mcptt_codec::sdp::Ports;
use mcptt_netio::{Io, Nanos, SECOND};

use crate::Config;
use crate::description::{Description, DialogName};
use crate::dialog::Dialog;
use crate::party::{Party, Refusal};
use crate::router::Router;
use crate::session::Totals;
use crate::table::Table;

/// Bounds the memory and the ports of one call.
const MAX_BRANCHES: usize = 32;
/// For so long a final response may be retransmitted (RFC 3261 section 17.2.1, timer H).
const ENDED_BRANCH_LIFETIME: Nanos = 32 * SECOND;

/// rtpengine's default `delete-delay`, by which it outlasts a losing branch that has no via-branch.
const WAIT_FOR_ANOTHER_ANSWER: Nanos = 30 * SECOND;

/// A dialog that has ended. A second `delete` of its via-branch would otherwise pass for a BYE.
struct EndedBranch {
    via_branch: Box<[u8]>,
    forgotten_at: Nanos,
}

#[derive(Default)]
pub(crate) struct Call {
    /// The oldest comes first.
    dialogs: Vec<Dialog>,
    ended_branches: Vec<EndedBranch>,
}

impl Call {
    pub(crate) fn is_empty(&self) -> bool {
        self.dialogs.is_empty()
    }

    /// Those of answered dialogs come first. The caller of a forked call is a party in each of its dialogs.
    pub(crate) fn parties(&self) -> impl Iterator<Item = &Party> {
        let answered = self.dialogs.iter().rev().filter(|dialog| dialog.has_answer());
        let unanswered = self.dialogs.iter().rev().filter(|dialog| !dialog.has_answer());
        answered.chain(unanswered).flat_map(Dialog::parties)
    }

    /// How long the call may be without packets and requests.
    pub(crate) fn timeout(&self, config: &Config) -> Nanos {
        self.dialogs.iter().map(|dialog| dialog.timeout(config)).max().unwrap_or(0)
    }

    /// When the next delayed deletion is due.
    pub(crate) fn next_deletion(&self) -> Option<Nanos> {
        self.dialogs.iter().filter_map(|dialog| dialog.delete_at).min()
    }

    /// Returns the ports for the other party. `expected` says where that party will send each `m=` line from.
    pub(crate) fn offer(
        &mut self,
        router: &mut Router,
        io: &mut Io,
        config: &Config,
        offer: &Description<'_>,
        expected: &[SocketAddr],
    ) -> Result<Vec<Ports>, Refusal> {
        if let Some(index) = self.dialog_of_offer(offer.name) {
            return self.dialogs[index].offer(router, io, config, offer, expected);
        }
        if self.dialogs.len() == MAX_BRANCHES {
            return Err("The call is over the limit of 32 branches");
        }
        let (dialog, ports) = Dialog::open(router, io, config, offer, expected)?;
        // Most calls never have a second one.
        self.dialogs.reserve_exact(1);
        self.dialogs.push(dialog);
        Ok(ports)
    }

    /// Returns the ports for the party that made the offer.
    pub(crate) fn answer(
        &mut self,
        router: &mut Router,
        io: &mut Io,
        answer: &Description<'_>,
        to_tag: &[u8],
    ) -> Result<Vec<Ports>, Refusal> {
        let name = answer.name;
        let index = self.dialog_of_answer(name, io.now())?;
        let replaced = self.latest(|dialog| dialog.has_tags(name));
        let ports = self.dialogs[index].answer(router, answer, to_tag)?;
        // A re-INVITE that came with a new via-branch and no to-tag was taken for a new branch.
        if let Some(replaced) = replaced
            && replaced != index
        {
            self.end(router, io, replaced);
        }
        Ok(ports)
    }

    /// Marks the dialogs that the request names for deletion after `delay`, or all of them if it names none.
    /// Returns what they have carried, or `None` if the call has no such dialog.
    pub(crate) fn delete(
        &mut self,
        router: &mut Router,
        name: Option<DialogName<'_>>,
        now: Nanos,
        delay: Option<Nanos>,
    ) -> Option<Totals> {
        let mut totals = Totals::default();
        let doomed = match name {
            Some(name) => self.dialogs_of_delete(name, now),
            None => (0..self.dialogs.len()).collect(),
        };
        if doomed.is_empty() {
            return None;
        }
        for index in doomed {
            let dialog = &mut self.dialogs[index];
            let may_go_on = name.is_some_and(|name| dialog.may_get_another_answer(name));
            if name.is_some_and(|name| dialog.drop_answerer(router, name)) {
                continue;
            }
            let delay = delay.unwrap_or(if may_go_on { WAIT_FOR_ANOTHER_ANSWER } else { 0 });
            dialog.delete_at = Some(now.saturating_add(delay));
            for stream in dialog.streams() {
                totals.add(&router.table, stream);
            }
        }
        Some(totals)
    }

    /// Ends the dialogs whose deletion is due.
    pub(crate) fn end_deleted(&mut self, router: &mut Router, io: &mut Io, now: Nanos) {
        while let Some(index) = self.latest(|dialog| dialog.delete_at.is_some_and(|due| due <= now)) {
            self.end(router, io, index);
        }
    }

    pub(crate) fn connect(&self, table: &mut Table, dscp: u8) {
        for dialog in &self.dialogs {
            dialog.connect(table, dscp);
        }
    }

    pub(crate) fn close(self, router: &mut Router, io: &mut Io) {
        for dialog in self.dialogs {
            dialog.close(router, io);
        }
    }

    fn end(&mut self, router: &mut Router, io: &mut Io, index: usize) {
        let dialog = self.dialogs.remove(index);
        if let Some(via_branch) = dialog.via_branch() {
            if self.ended_branches.len() == MAX_BRANCHES {
                self.ended_branches.remove(0);
            }
            let forgotten_at = io.now() + ENDED_BRANCH_LIFETIME;
            self.ended_branches.push(EndedBranch { via_branch: via_branch.into(), forgotten_at });
        }
        dialog.close(router, io);
    }

    fn latest(&self, is_wanted: impl Fn(&Dialog) -> bool) -> Option<usize> {
        self.dialogs.iter().rposition(is_wanted)
    }

    /// `None` if the offer starts a new dialog.
    fn dialog_of_offer(&self, name: DialogName<'_>) -> Option<usize> {
        let DialogName { from_tag, to_tag, via_branch } = name;
        if let Some(index) = self.latest(|dialog| dialog.has_tags(name)) {
            return Some(index);
        }
        if let Some(index) = self.latest(|dialog| dialog.has_branch(name)) {
            return Some(index);
        }
        if let Some(index) = self.latest(|dialog| dialog.was_offered_to(from_tag)) {
            return Some(index);
        }
        // A callee whose answer the relay has not seen makes an offer of its own.
        if let Some(to_tag) = to_tag
            && let Some(index) = self.latest(|dialog| dialog.was_offered_by(to_tag) && dialog.lacks_answerer())
        {
            return Some(index);
        }
        if via_branch.is_some() {
            let is_unnamed = |dialog: &Dialog| dialog.via_branch().is_none() && dialog.lacks_answerer();
            return self.latest(|dialog| dialog.was_offered_by(from_tag) && is_unnamed(dialog));
        }
        let answered = self.latest(|dialog| dialog.was_offered_by(from_tag) && dialog.has_answer());
        answered.or_else(|| self.latest(|dialog| dialog.was_offered_by(from_tag)))
    }

    fn dialog_of_answer(&self, name: DialogName<'_>, now: Nanos) -> Result<usize, Refusal> {
        // The via-branch of a re-INVITE may equal that of a branch which lost, so the tags come first.
        if let Some(index) = self.latest(|dialog| dialog.has_tags(name) && dialog.has_open_offer()) {
            return Ok(index);
        }
        if let Some(index) = self.latest(|dialog| dialog.has_branch(name)) {
            return Ok(index);
        }
        if let Some(index) = self.latest(|dialog| dialog.has_tags(name)) {
            return Ok(index);
        }
        // A late answer on a branch that was deleted must not take over another one.
        if self.has_ended(name, now) {
            return Err("The via-branch has been deleted");
        }
        // As in rtpengine, an answer that names no branch is for the latest.
        self.latest(|dialog| dialog.has_party(name.from_tag)).ok_or("Unknown from-tag")
    }

    fn dialogs_of_delete(&self, name: DialogName<'_>, now: Nanos) -> Vec<usize> {
        if let Some(index) = self.latest(|dialog| dialog.has_tags(name)) {
            return vec![index];
        }
        if let Some(index) = self.latest(|dialog| dialog.has_branch(name)) {
            // A proxy may give all callees one via-branch. One who refuses must not end the call of one who answered.
            let is_another_callee = name.to_tag.is_some() && self.dialogs[index].has_answer();
            return if is_another_callee { Vec::new() } else { vec![index] };
        }
        if self.has_ended(name, now) {
            return Vec::new();
        }
        let mut doomed = Vec::new();
        let mut answered_one_is_left = false;
        for (index, dialog) in self.dialogs.iter().enumerate() {
            if dialog.has_party(name.from_tag) {
                doomed.push(index);
            } else if dialog.has_answer() {
                answered_one_is_left = true;
            }
        }
        if name.to_tag.is_some() {
            // A callee that refuses the call sends its tag for the first time. Among several, it could be any.
            let is_refusal = matches!(doomed[..], [only] if self.dialogs[only].lacks_answerer());
            return if is_refusal { doomed } else { Vec::new() };
        }
        // The callee's BYE also ends the branches that lost, if nobody has deleted them.
        if let [only] = doomed[..]
            && self.dialogs[only].has_answer()
            && !answered_one_is_left
        {
            return (0..self.dialogs.len()).collect();
        }
        doomed
    }

    fn has_ended(&self, name: DialogName<'_>, now: Nanos) -> bool {
        self.ended_branches.iter().any(|ended| Some(&*ended.via_branch) == name.via_branch && now < ended.forgotten_at)
    }
}
