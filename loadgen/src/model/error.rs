//! Why a run or an analysis did not take place, or could not be saved.

use std::io;

use mcptt_metrics::{FolderError, Summary};
use mcptt_netio::DriverError;

/// Why there is no result, or why it is not all on disk.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The host, the target or an input does not allow the run. The text has the cause and, if one is known, its fix.
    #[error("{0}")]
    Setup(String),
    /// The observer asked to stop during the set-up.
    #[error("interrupted before the run started")]
    Interrupted,
    /// The kernel refused the chosen backend.
    #[error(transparent)]
    Driver(#[from] DriverError),
    /// The embedded relay could not start.
    #[error("cannot start the embedded relay: {0}")]
    Relay(#[from] mcptt_relay::Error),
    /// A worker's thread or one of its descriptors could not be made.
    #[error("cannot start a worker: {}", mcptt_netio::with_remedy(.0))]
    Worker(#[from] io::Error),
    /// The result folder is in use, or cannot be written.
    #[error(transparent)]
    Folder(#[from] FolderError),
    /// The run took place, but its result is not all on disk.
    #[error("{1}")]
    Unsaved(Box<Summary>, FolderError),
}
