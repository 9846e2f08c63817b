//! What is kept only for outside programs that were written against an earlier release. No program of ours uses it.

pub(crate) mod guess;
pub(crate) mod table;
