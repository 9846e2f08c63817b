//! The frames of AF_XDP, and both XDP programs on a private link.

mod frames;
mod invariants;
mod link;
