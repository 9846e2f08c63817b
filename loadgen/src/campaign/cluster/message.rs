//! What the lead and the members tell each other.

use std::path::PathBuf;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use mcptt_metrics::{Interval, Phase, Recorder, Run, Summary};
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Job {
    pub(super) name: String,
    /// Resolved, as TOML.
    pub(super) profile: String,
    pub(super) files: Vec<File>,
    /// The lead's. Each member has a folder of its own inside it, on its own host.
    pub(super) folder: PathBuf,
    /// Each rank's, so that those on one host can share its cores.
    pub(super) hosts: Vec<String>,
}

/// A file that a key of the profile names.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct File {
    pub(super) key: String,
    pub(super) name: String,
    /// Messages are JSON, and a workbook is not text.
    base64: String,
}

impl File {
    pub(super) fn new(key: String, name: String, contents: &[u8]) -> Self {
        Self { key, name, base64: BASE64_STANDARD.encode(contents) }
    }

    pub(super) fn contents(&self) -> Result<Vec<u8>, base64::DecodeError> {
        BASE64_STANDARD.decode(&self.base64)
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum ToMember {
    Beat,
    Job(Job),
    /// All have bound their sockets, so the set-up may send.
    SetUp,
    /// The load starts this long after the message has come.
    Start(Duration),
    /// Ends the set-up, or the load.
    Stop,
    /// There are no more jobs. With `is_whole`, no rank has been lost, so MPI can be shut down in order.
    Done {
        is_whole: bool,
    },
}

#[derive(Serialize, Deserialize)]
pub(super) enum ToLead {
    Beat,
    Hello {
        host: String,
        version: String,
    },
    Notice(String),
    Bound,
    Ready(Box<Run>),
    Started,
    Phase(Phase),
    Interval(Interval, Box<Recorder>),
    /// The job is over: with its summary if the load began, and with what went wrong if anything did.
    Ended(Option<Box<Summary>>, Option<String>),
}

#[derive(Serialize, Deserialize)]
pub(super) enum Message {
    ToMember(ToMember),
    ToLead(ToLead),
}
