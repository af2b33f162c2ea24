//! The agent's side of SPOP 2.0, HAProxy's offload protocol (SPOE.txt), with pipelining.

mod encoding;
#[cfg(test)]
mod tests;

use std::net::IpAddr;

use self::encoding::{INT32, Reader, Value, put_name, put_number_pair, put_string_pair, put_varint};
use super::plain::parse_decimal;
use super::{Closing, Goodbye, Progress};
use crate::address::parse_hop;

/// The largest frame we agree to; HAProxy offers its `tune.bufsize` less four.
pub const MAX_FRAME: u32 = 128 << 10;
pub const MAX_MESSAGES_PER_FRAME: usize = 64;
const MIN_FRAME: u64 = 256;

const FRAGMENT: u8 = 0;
const HAPROXY_HELLO: u8 = 1;
const HAPROXY_DISCONNECT: u8 = 2;
const NOTIFY: u8 = 3;
const AGENT_HELLO: u8 = 101;
const AGENT_DISCONNECT: u8 = 102;
const ACK: u8 = 103;
const FIN: u32 = 1;

const SET_VARIABLE: u8 = 1;
const SESSION_SCOPE: u8 = 1;
const TRANSACTION_SCOPE: u8 = 2;

/// The status code and message of a DISCONNECT frame.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Status(u32, &'static str);

const NORMAL: Status = Status(0, "normal");
const TIMEOUT: Status = Status(2, "timeout");
const TOO_LARGE: Status = Status(3, "frame too large, or not SPOP");
const TOO_MANY_MESSAGES: Status = Status(3, "too many messages in one frame");
const MALFORMED: Status = Status(4, "malformed frame");
const UNEXPECTED: Status = Status(4, "unexpected frame type");
const NO_VERSION: Status = Status(5, "supported-versions is missing");
const NO_FRAME_SIZE: Status = Status(6, "max-frame-size is missing");
const NO_CAPABILITIES: Status = Status(7, "capabilities is missing");
const BAD_VERSION: Status = Status(8, "only SPOP 2.0 is supported");
const BAD_FRAME_SIZE: Status = Status(9, "max-frame-size is too small");
const FRAGMENTED: Status = Status(10, "fragmentation is not supported");

/// The arguments of one message, whatever its name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Message<'a> {
    /// From `ip`, `src` or `src_ip`; without those, from the first other argument that holds an address.
    pub ip: Option<IpAddr>,
    /// From `path`, `pathq`, `url` or `uri`, as sent: it may have a query, or a scheme and host.
    pub path: Option<&'a [u8]>,
    pub query: Option<&'a [u8]>,
    pub status: Option<u16>,
}

#[derive(Default)]
pub struct Session {
    /// Known once the hellos are exchanged.
    agreed_frame_size: Option<u32>,
}

impl Session {
    /// Answers every complete frame. `judge` says whether a message's client is banned.
    pub fn feed(&mut self, input: &[u8], out: &mut Vec<u8>, mut judge: impl FnMut(Message<'_>) -> bool) -> Progress {
        let mut used = 0;
        while let Some((length, rest)) = input[used..].split_first_chunk() {
            let length = u32::from_be_bytes(*length);
            let outcome = if length > self.agreed_frame_size.unwrap_or(MAX_FRAME) {
                Err(TOO_LARGE)
            } else {
                let Some(frame) = rest.get(..length as usize) else { break };
                used += 4 + frame.len();
                self.answer(Reader(frame), out, &mut judge)
            };
            let close = outcome.unwrap_or_else(|status| {
                put_disconnect(out, status);
                Some(if status == NORMAL { Closing::Normal } else { Closing::Fault(status.1) })
            });
            if close.is_some() {
                return Progress { used, close };
            }
        }
        Progress { used, close: None }
    }

    pub fn awaits_hello(&self) -> bool {
        self.agreed_frame_size.is_none()
    }

    pub fn goodbye(&mut self, out: &mut Vec<u8>, why: Goodbye) {
        put_disconnect(out, if why == Goodbye::Timeout { TIMEOUT } else { NORMAL });
    }

    /// An error is the status to disconnect with.
    fn answer(
        &mut self,
        mut frame: Reader<'_>,
        out: &mut Vec<u8>,
        judge: &mut impl FnMut(Message<'_>) -> bool,
    ) -> Result<Option<Closing>, Status> {
        let (kind, flags, ids) = read_header(&mut frame).ok_or(MALFORMED)?;
        match (kind, self.awaits_hello()) {
            (HAPROXY_DISCONNECT, _) => Err(NORMAL),
            (FRAGMENT, false) => Err(FRAGMENTED),
            (HAPROXY_HELLO, true) | (NOTIFY, false) if flags & FIN == 0 => Err(FRAGMENTED),
            (HAPROXY_HELLO, true) if ids != [0, 0] => Err(MALFORMED),
            (HAPROXY_HELLO, true) => self.greet(frame, out),
            (NOTIFY, false) => {
                put_ack(out, ids, any_banned(frame, judge)?);
                Ok(None)
            }
            _ => Err(UNEXPECTED),
        }
    }

    fn greet(&mut self, mut hello: Reader<'_>, out: &mut Vec<u8>) -> Result<Option<Closing>, Status> {
        let (mut versions, mut frame_size, mut capabilities, mut health_check) = (None, None, None, false);
        while !hello.is_empty() {
            match hello.pair().ok_or(MALFORMED)? {
                (b"supported-versions", Value::Bytes(list)) => versions = Some(list),
                (b"max-frame-size", Value::Integer(size)) => frame_size = Some(size),
                (b"capabilities", Value::Bytes(list)) => capabilities = Some(list),
                (b"healthcheck", Value::Bool(flag)) => health_check = flag,
                _ => {}
            }
        }
        // Announcing a version includes the earlier ones of the same major number.
        if !items(versions.ok_or(NO_VERSION)?).any(|version| version.starts_with(b"2.")) {
            return Err(BAD_VERSION);
        }
        let frame_size = match frame_size.ok_or(NO_FRAME_SIZE)? {
            ..MIN_FRAME => return Err(BAD_FRAME_SIZE),
            offer => offer.min(MAX_FRAME.into()) as u32,
        };
        let pipelining = items(capabilities.ok_or(NO_CAPABILITIES)?).any(|name| name == b"pipelining");
        put_frame(out, AGENT_HELLO, [0, 0], |out| {
            put_string_pair(out, "version", "2.0");
            put_number_pair(out, "max-frame-size", frame_size);
            put_string_pair(out, "capabilities", if pipelining { "pipelining" } else { "" });
        });
        self.agreed_frame_size = Some(frame_size);
        Ok(health_check.then_some(Closing::Normal))
    }
}

/// The type, the flags, and the stream and frame ids.
fn read_header(frame: &mut Reader<'_>) -> Option<(u8, u32, [u64; 2])> {
    Some((frame.byte()?, u32::from_be_bytes(frame.array()?), [frame.varint()?, frame.varint()?]))
}

fn items(list: &[u8]) -> impl Iterator<Item = &[u8]> {
    list.split(|&byte| byte == b',').map(<[u8]>::trim_ascii)
}

fn any_banned(mut notify: Reader<'_>, judge: &mut impl FnMut(Message<'_>) -> bool) -> Result<bool, Status> {
    let mut banned = false;
    for _ in 0..MAX_MESSAGES_PER_FRAME {
        if notify.is_empty() {
            break;
        }
        banned |= judge(read_message(&mut notify).ok_or(MALFORMED)?);
    }
    if notify.is_empty() { Ok(banned) } else { Err(TOO_MANY_MESSAGES) }
}

fn read_message<'a>(notify: &mut Reader<'a>) -> Option<Message<'a>> {
    let _name = notify.bytes()?;
    let mut message = Message::default();
    let (mut is_named, mut first_other) = (false, None);
    for _ in 0..notify.byte()? {
        match notify.pair()? {
            (b"ip" | b"src" | b"src_ip", value) => {
                is_named = true;
                message.ip = message.ip.or_else(|| address_in(value));
            }
            (b"path" | b"pathq" | b"url" | b"uri", Value::Bytes(path)) => message.path = message.path.or(Some(path)),
            (b"query", Value::Bytes(query)) => message.query = Some(query),
            (b"status", Value::Integer(status)) => message.status = status.try_into().ok(),
            (b"status", Value::Bytes(text)) => message.status = parse_decimal(text).and_then(|n| n.try_into().ok()),
            (_, value) => first_other = first_other.or_else(|| address_in(value)),
        }
    }
    // An unreadable `ip` must not make us judge some other address, such as the destination.
    if !is_named {
        message.ip = first_other;
    }
    Some(message)
}

fn address_in(value: Value<'_>) -> Option<IpAddr> {
    match value {
        Value::Address(ip) => Some(ip),
        Value::Bytes(text) => parse_hop(text),
        _ => None,
    }
}

fn put_ack(out: &mut Vec<u8>, ids: [u64; 2], banned: bool) {
    put_frame(out, ACK, ids, |out| {
        for scope in [SESSION_SCOPE, TRANSACTION_SCOPE] {
            let argument_count = 3;
            out.extend_from_slice(&[SET_VARIABLE, argument_count, scope]);
            put_name(out, "banned");
            out.extend_from_slice(&[INT32, banned.into()]);
        }
    });
}

fn put_disconnect(out: &mut Vec<u8>, Status(code, message): Status) {
    put_frame(out, AGENT_DISCONNECT, [0, 0], |out| {
        put_number_pair(out, "status-code", code);
        put_string_pair(out, "message", message);
    });
}

fn put_frame(out: &mut Vec<u8>, kind: u8, ids: [u64; 2], payload: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend_from_slice(&[0, 0, 0, 0, kind]);
    out.extend_from_slice(&FIN.to_be_bytes());
    for id in ids {
        put_varint(out, id);
    }
    payload(out);
    let length = (out.len() - start - 4) as u32;
    out[start..start + 4].copy_from_slice(&length.to_be_bytes());
}
