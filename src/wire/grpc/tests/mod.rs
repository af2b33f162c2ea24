//! A small HTTP/2 client for the tests beside it.

mod checks;
mod protocol;

use protobuf::Message;

use super::frame::*;
use super::proto::ext_authz::{CheckRequest, CheckResponse, HeaderValue, HttpRequest as WireHttpRequest};
use super::*;
use crate::wire::Closing;
use crate::wire::testing::trickle;

const CHECK: &str = "/envoy.service.auth.v3.Authorization/Check";
const BANNED: &str = "192.0.2.66";

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    put_frame(&mut out, kind, flags, stream, &[payload]);
    out
}

fn setting(id: u8, value: u32) -> Vec<u8> {
    frame(SETTINGS, 0, 0, &[&[0, id][..], &value.to_be_bytes()].concat())
}

/// Literal fields with Huffman-coded names and values.
fn block(fields: &[(&str, &str)]) -> Vec<u8> {
    let mut out = Vec::new();
    for (name, value) in fields {
        out.push(0);
        for text in [name, value] {
            let mut code = Vec::new();
            httlib_huffman::encode(text.as_bytes(), &mut code).unwrap();
            out.push(0x80 | code.len() as u8);
            out.extend(code);
        }
    }
    out
}

fn grpc_block(path: &str) -> Vec<u8> {
    [&b"\x83\x86"[..], &block(&[(":path", path)]), b"\x0f\x10\x10application/grpc"].concat()
}

fn open(stream: u32) -> Vec<u8> {
    frame(HEADERS, END_HEADERS, stream, &grpc_block(CHECK))
}

fn prefixed(message: &[u8]) -> Vec<u8> {
    [&[0][..], &(message.len() as u32).to_be_bytes(), message].concat()
}

/// DATA frames of at most `size` bytes, the last of which ends the stream.
fn data(stream: u32, body: &[u8], size: usize) -> Vec<u8> {
    let last = (body.len() - 1) / size;
    let frames = body.chunks(size).enumerate().map(|(n, part)| frame(DATA, u8::from(n == last), stream, part));
    frames.collect::<Vec<_>>().concat()
}

fn header(key: &str, value: &[u8]) -> HeaderValue {
    HeaderValue { key: key.into(), value: value.into(), ..Default::default() }
}

fn check_request(source: &str, http: Option<WireHttpRequest>) -> Vec<u8> {
    let mut request = CheckRequest::new();
    let attributes = request.attributes.mut_or_insert_default();
    for (peer, address) in [(&mut attributes.source, source), (&mut attributes.destination, "192.0.2.1")] {
        let socket =
            peer.mut_or_insert_default().address.mut_or_insert_default().socket_address.mut_or_insert_default();
        (socket.address, socket.port_value) = (address.into(), 50_000);
    }
    if http.is_some() {
        attributes.request.mut_or_insert_default().http = http.into();
    }
    request.write_to_bytes().unwrap()
}

fn call(stream: u32, source: &str) -> Vec<u8> {
    [open(stream), data(stream, &prefixed(&check_request(source, None)), MAX_PAYLOAD)].concat()
}

/// Bans one address, whether it is the source or the last forwarded one, and one path.
fn judge(check: Check<'_>) -> Answer {
    let http = check.http.unwrap_or_default();
    let ip = http.forwarded_for.map_or(check.source, |chain| crate::address::client_of_chain(chain, &[]));
    Answer { ip, denial: (ip == BANNED.parse().ok() || http.path.ends_with(b"/trap")).then_some("banned") }
}

#[derive(Default)]
struct Client {
    session: Session,
    out: Vec<u8>,
    closing: Option<Closing>,
}

impl Client {
    fn connected() -> Self {
        let mut client = Self::default();
        client.send(&[PREFACE, &frame(SETTINGS, 0, 0, &[]), &frame(SETTINGS, ACK, 0, &[])].concat());
        client.out.clear();
        client
    }

    fn after(input: &[u8]) -> Self {
        let mut client = Self::connected();
        client.send(input);
        client
    }

    fn send(&mut self, input: &[u8]) {
        self.send_in_steps(input, 64 << 10);
    }

    fn send_in_steps(&mut self, input: &[u8], step: usize) {
        assert_eq!(self.closing, None);
        self.closing = trickle(input, step, |input| self.session.feed(input, &mut self.out, judge));
    }

    fn payloads(&self, kind: u8, stream: u32) -> Vec<&[u8]> {
        let (mut rest, mut payloads) = (&self.out[..], Vec::new());
        while let Some(frame) = Frame::read(rest).unwrap() {
            rest = &rest[HEADER_SIZE + frame.payload.len()..];
            payloads.extend((frame.kind == kind && frame.stream == stream).then_some(frame.payload));
        }
        payloads
    }

    fn grpc_status(&self, stream: u32) -> Option<&str> {
        let block = *self.payloads(HEADERS, stream).last()?;
        let value = &block[memchr::memmem::find(block, b"grpc-status")? + 11..];
        std::str::from_utf8(&value[1..=value[0].into()]).ok()
    }

    fn response(&self, stream: u32) -> CheckResponse {
        assert_eq!(self.grpc_status(stream), Some("0"));
        let body = self.payloads(DATA, stream).concat();
        assert_eq!(body, prefixed(&body[5..]));
        CheckResponse::parse_from_bytes(&body[5..]).unwrap()
    }

    fn is_denied(&self, stream: u32) -> bool {
        self.response(stream).status.code != 0
    }

    fn reset_code(&self, stream: u32) -> Option<u8> {
        self.payloads(RST_STREAM, stream).first().map(|payload| payload[3])
    }

    fn goaway_code(&self) -> Option<u8> {
        self.payloads(GOAWAY, 0).first().map(|payload| payload[7])
    }
}
