//! Conversations between two outside UEs, in literal bytes. Each is judged both live and from a capture.

mod call_control;
mod media;
mod script;
