//! What to do about the kernel's refusals that can come from any call.

use std::io;

/// The error's text, followed by its fix if it has a known one.
pub fn with_remedy(error: &io::Error) -> String {
    let remedy = match error.raw_os_error() {
        Some(libc::EMFILE) => "; raise the limit on open files with ulimit -n",
        Some(libc::EAFNOSUPPORT) => "; this host has no IPv6, so use IPv4 addresses",
        Some(libc::EAGAIN) => "; raise the limit on threads with ulimit -u, or use fewer workers",
        Some(libc::EADDRINUSE) => "; stop the program that has the port, or name another",
        Some(libc::EADDRNOTAVAIL) => "; name an address that this host has",
        _ => "",
    };
    format!("{error}{remedy}")
}
