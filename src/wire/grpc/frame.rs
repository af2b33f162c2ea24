//! The layout of HTTP/2 frames, and the errors that reading them can raise.

pub const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
pub const HEADER_SIZE: usize = 9;
/// The protocol's default, which we never raise.
pub const MAX_PAYLOAD: usize = 16 << 10;
pub const DEFAULT_WINDOW: i64 = 65_535;
pub const MAX_WINDOW: i64 = i32::MAX as i64;

pub const DATA: u8 = 0;
pub const HEADERS: u8 = 1;
pub const PRIORITY: u8 = 2;
pub const RST_STREAM: u8 = 3;
pub const SETTINGS: u8 = 4;
pub const PUSH_PROMISE: u8 = 5;
pub const PING: u8 = 6;
pub const GOAWAY: u8 = 7;
pub const WINDOW_UPDATE: u8 = 8;
pub const CONTINUATION: u8 = 9;

pub const END_STREAM: u8 = 0x01;
pub const ACK: u8 = 0x01;
pub const END_HEADERS: u8 = 0x04;
pub const PADDED: u8 = 0x08;
pub const HAS_PRIORITY: u8 = 0x20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    NoError = 0,
    Protocol = 1,
    FlowControl = 3,
    StreamClosed = 5,
    FrameSize = 6,
    RefusedStream = 7,
    Compression = 9,
    EnhanceYourCalm = 11,
}

/// An error that ends the connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fault(pub Code, pub &'static str);

pub const WRONG_SIZE: Fault = Fault(Code::FrameSize, "frame of the wrong size");

#[derive(Clone, Copy)]
pub struct Frame<'a> {
    pub kind: u8,
    pub flags: u8,
    pub stream: u32,
    pub payload: &'a [u8],
}

impl<'a> Frame<'a> {
    /// The frame at the start of `input`, or `None` until all of it is there.
    pub fn read(input: &'a [u8]) -> Result<Option<Self>, Fault> {
        let Some((&[a, b, c, kind, flags, stream @ ..], rest)) = input.split_first_chunk::<HEADER_SIZE>() else {
            return Ok(None);
        };
        let length = u32::from_be_bytes([0, a, b, c]) as usize;
        if length > MAX_PAYLOAD {
            return Err(Fault(Code::FrameSize, "frame too large"));
        }
        Ok(rest.get(..length).map(|payload| Self { kind, flags, stream: u31(stream), payload }))
    }

    pub fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    pub fn unpadded(&self) -> Result<&'a [u8], Fault> {
        if !self.has(PADDED) {
            return Ok(self.payload);
        }
        let (&padding, rest) = self.payload.split_first().ok_or(WRONG_SIZE)?;
        let length = rest.len().checked_sub(padding.into());
        Ok(&rest[..length.ok_or(Fault(Code::Protocol, "more padding than payload"))?])
    }

    /// The payload of a frame type that has a fixed size.
    pub fn exactly<const N: usize>(&self) -> Result<[u8; N], Fault> {
        self.payload.try_into().map_err(|_| WRONG_SIZE)
    }
}

/// A stream id or a window increment: the top bit is reserved.
pub fn u31(bytes: [u8; 4]) -> u32 {
    u32::from_be_bytes(bytes) & 0x7fff_ffff
}

/// Writes a frame whose payload is `parts`, joined.
pub fn put_frame(out: &mut Vec<u8>, kind: u8, flags: u8, stream: u32, parts: &[&[u8]]) {
    let [_, a, b, c] = (parts.iter().map(|part| part.len()).sum::<usize>() as u32).to_be_bytes();
    out.extend_from_slice(&[a, b, c, kind, flags]);
    out.extend_from_slice(&stream.to_be_bytes());
    for part in parts {
        out.extend_from_slice(part);
    }
}
