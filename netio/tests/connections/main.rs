//! TLS, connections of one's own and connection events, on both drivers.

mod certificates;
mod events;
mod failures;
mod files;
mod messages;
mod node;
mod openssl;
mod pacing;
