//! The server's side of HTTP/1.0 and 1.1 (RFC 9112).
//!
//! Strict about where a request ends, and lenient about everything else: proxies pass their clients'
//! headers on, and many let the client in when the check fails.

mod body;
mod request;
mod response;
#[cfg(test)]
mod tests;

pub use body::{Body, Framing};
pub use request::{MAX_HEAD, Parser, Request};
pub use response::{CONTINUE, Manner, reason_phrase, write_error, write_failure, write_header, write_response};

/// A request that cannot be served. Where the next one starts is unknown, so the connection must close.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Error {
    pub status: u16,
    pub message: &'static str,
}

impl Error {
    const fn bad_request(message: &'static str) -> Self {
        Self { status: 400, message }
    }
}
