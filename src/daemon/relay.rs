//! Carries one rebuilt request to the control socket, and its reply back.

use std::io;
use std::path::Path;

use mio::net::UnixStream;
use mio::{Interest, Registry, Token};

use super::connection::{Next, read_some, write_some};
use crate::wire::http1;

pub struct Relay {
    upstream: io::Result<UnixStream>,
    request: Vec<u8>,
    has_replied: bool,
}

impl Relay {
    /// Its events come under `token`. A failure to connect becomes the reply.
    pub fn open(address: &Path, request: Vec<u8>, registry: &Registry, token: Token) -> Self {
        let upstream = UnixStream::connect(address).and_then(|mut stream| {
            registry.register(&mut stream, token, Interest::READABLE | Interest::WRITABLE).map(|()| stream)
        });
        Self { upstream, request, has_replied: false }
    }

    /// Moves one buffer of the reply to `out`. `Close` when that was the last.
    pub fn pump(&mut self, buffer: &mut [u8], out: &mut Vec<u8>) -> Next {
        let read = self.upstream.as_mut().map_or(Ok(Some(0)), |upstream| {
            let written = write_some(upstream, &self.request)?;
            self.request.drain(..written);
            read_some(upstream, buffer)
        });
        match read {
            Ok(None) => Next::Wait,
            Ok(Some(read @ 1..)) => {
                out.extend_from_slice(&buffer[..read]);
                self.has_replied = true;
                Next::Again
            }
            Ok(Some(0)) | Err(_) => {
                if !self.has_replied {
                    let message = "the control socket in state_dir does not answer; see the daemon's log";
                    http1::write_error(out, http1::Error { status: 503, message });
                }
                Next::Close
            }
        }
    }
}
