//! One codec per protocol: bytes in, messages and bytes out. No I/O, and nothing about bans.
//!
//! The caller passes all input that is not yet used, drops what the codec says it used, and passes
//! the rest again with whatever arrives next. Codecs remember how far they have looked, so a message
//! that trickles in costs no more than one that arrives whole.

pub mod dovecot;
pub mod grpc;
pub mod http1;
mod lines;
mod plain;
pub mod policy;
pub mod spop;
pub mod syslog;
#[cfg(test)]
mod testing;

pub use plain::ShortText;

/// What one call to a session's `feed` did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    /// How many bytes of the input to drop.
    pub used: usize,
    /// Set when the connection is to be closed once the output is written.
    pub close: Option<Closing>,
}

/// Why a session ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Closing {
    Normal,
    /// The peer broke the protocol. The protocol's own error, if it has one, is already in the output.
    Fault(&'static str),
}

/// Why we end a session that the peer would have kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Goodbye {
    Timeout,
    Shutdown,
}
