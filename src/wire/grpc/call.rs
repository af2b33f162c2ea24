//! One unary gRPC call: from the bytes of its request to the choice of reply.

use protobuf::Message;

use super::Judge;
use super::check::CheckReader;
use super::fields::Route;
use super::proto::health::HealthCheckRequest;
use super::reply::{Failure, Reply};

/// A flag for compression, then the length of the message.
pub const PREFIX_SIZE: usize = 5;
const MAX_HEALTH_REQUEST: usize = 256;

#[derive(Default)]
pub struct Call {
    prefix: [u8; PREFIX_SIZE],
    /// The prefix included.
    received: usize,
    check: CheckReader,
    health: Vec<u8>,
}

impl Call {
    /// Makes ready for another call, and keeps the buffers.
    pub fn reset(&mut self) {
        (self.prefix, self.received) = Default::default();
        self.check.reset();
        self.health.clear();
    }

    pub fn read(&mut self, route: Route, mut data: &[u8], path_limit: usize) {
        while let Some(slot) = self.prefix.get_mut(self.received)
            && let Some(&byte) = data.split_off_first()
        {
            *slot = byte;
            self.received += 1;
        }
        let missing = self.declared_length().saturating_sub(self.received.saturating_sub(PREFIX_SIZE));
        let message = &data[..data.len().min(missing)];
        self.received += data.len();
        match route {
            Route::Check => self.check.read(message, path_limit),
            Route::Health if self.declared_length() <= MAX_HEALTH_REQUEST => self.health.extend_from_slice(message),
            _ => {}
        }
    }

    /// The reply to what has been read. `has_ended` is false when a limit made us stop reading.
    pub fn reply(&self, route: Route, has_ended: bool, judge: Judge<'_>) -> Reply {
        let is_whole = self.received.checked_sub(PREFIX_SIZE) == Some(self.declared_length());
        let failure = Reply::Failure(if has_ended { Failure::Malformed } else { Failure::TooLarge });
        match route {
            Route::NotGrpc { head_only } => Reply::NotGrpc { head_only },
            Route::Unimplemented => Reply::Failure(Failure::UnknownMethod),
            _ if self.prefix[0] != 0 => Reply::Failure(Failure::Compressed),
            Route::Check => {
                // Envoy takes a failure as leave to admit the client, so an address is always judged.
                let check = self.check.check();
                let can_judge = check.source.is_some() || (is_whole && self.check.is_whole());
                if can_judge { Reply::Verdict(judge(check)) } else { failure }
            }
            Route::Health if !is_whole => failure,
            Route::Health if self.declared_length() > MAX_HEALTH_REQUEST => Reply::Failure(Failure::UnknownService),
            Route::Health => match HealthCheckRequest::parse_from_bytes(&self.health) {
                Ok(request) if matches!(&*request.service, "" | "envoy.service.auth.v3.Authorization") => {
                    Reply::Serving
                }
                Ok(_) => Reply::Failure(Failure::UnknownService),
                Err(_) => failure,
            },
        }
    }

    pub fn memory(&self) -> usize {
        size_of::<Self>() + self.check.heap_size() + self.health.capacity()
    }

    fn declared_length(&self) -> usize {
        let [_, length @ ..] = self.prefix;
        u32::from_be_bytes(length) as usize
    }
}
