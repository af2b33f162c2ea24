//! What every channel's way of sending has in common.

use std::time::Duration;

#[cfg(feature = "notify")]
pub(super) use super::channel::open;
use super::{Channel, Kind, Message, Notice};
use crate::address::Network;
use crate::time::Timestamp;

pub trait Transport {
    /// Makes one attempt. Success tells how long the service wants to be left alone.
    fn deliver(&mut self, message: &Message) -> Result<Duration, Failure>;
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    /// Free of secrets.
    pub error: String,
    pub next: Next,
}

/// What to do after a failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    /// Try again later, and no sooner than the service asks.
    Retry { after: Duration },
    /// The transport has changed its ways, and expects the next attempt to work.
    Adapted,
    /// This message will never be taken.
    Drop,
    /// Nothing will be taken until the settings change.
    Stop,
}

impl Next {
    pub const RETRY: Self = Self::Retry { after: Duration::ZERO };

    pub fn because(self, error: impl ToString) -> Failure {
        Failure { error: error.to_string(), next: self }
    }
}

pub(super) type Opened = Result<Box<dyn Transport>, Failure>;

#[cfg(not(feature = "notify"))]
pub(super) fn open(_: &Channel) -> Opened {
    Err(Next::Stop.because("this build lacks the `notify` feature"))
}

/// Sends a made-up ban through one channel and waits for the outcome.
pub fn send_sample(channel: &Channel, now: Timestamp) -> Result<(), String> {
    let sample = Message::One(Notice {
        kind: Kind::Ban,
        network: Network::host([192, 0, 2, 1].into()),
        message: "a test of the notifications; nobody was banned".into(),
        at: now,
        duration: Some(Duration::from_secs(300)),
        count: 1,
    });
    let mut transport = open(channel).map_err(|failure| failure.error)?;
    transport.deliver(&sample).map(drop).map_err(|failure| failure.error)
}
