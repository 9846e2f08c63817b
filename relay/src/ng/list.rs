//! The `list` command. It goes from each worker to the next, and the last one replies.

use mcptt_codec::ng::Writer;

use super::request::Request;
use super::warnings::Warnings;
use crate::party::Refusal;
use crate::sessions::Sessions;

const DEFAULT_LIMIT: usize = 32;
/// Leaves room in a datagram for the cookie and a warning.
const MAX_BYTES: usize = 60_000;
/// A call-id's length in bencode, or its quotes and comma in JSON.
const BYTES_AROUND_ID: usize = 4;

/// The call-ids that the workers so far have added.
#[derive(Default)]
pub(crate) struct CallList {
    call_ids: Vec<Box<[u8]>>,
    bytes: usize,
    is_cut_short: bool,
}

impl CallList {
    pub(crate) fn add(&mut self, sessions: &Sessions, request: &Request<'_>) {
        let room = limit(request).unwrap_or(0) - self.call_ids.len();
        for call_id in sessions.call_ids().take(room) {
            self.bytes += call_id.len() + BYTES_AROUND_ID;
            if self.bytes > MAX_BYTES {
                self.is_cut_short = true;
                return;
            }
            self.call_ids.push(call_id.into());
        }
    }

    pub(super) fn write(
        &self,
        request: &Request<'_>,
        warnings: &mut Warnings,
        reply: &mut Writer<'_>,
    ) -> Result<(), Refusal> {
        limit(request)?;
        if self.is_cut_short {
            warnings.add("The list is cut short to fit a datagram");
        }
        reply.key("calls").list(|calls| {
            for call_id in &self.call_ids {
                calls.bytes(call_id);
            }
        });
        Ok(())
    }
}

fn limit(request: &Request<'_>) -> Result<usize, Refusal> {
    const INVALID: Refusal = "invalid limit, must be >= 0";
    let Some(value) = request.limit else { return Ok(DEFAULT_LIMIT) };
    let limit = value.integer().ok_or(INVALID)?;
    usize::try_from(limit).map_err(|_| INVALID)
}
