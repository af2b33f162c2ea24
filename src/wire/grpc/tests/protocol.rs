//! HTTP/2 itself: framing, flow control, errors and floods.

use super::super::connection::MAX_CREDIT;
use super::super::streams::MAX_STREAMS;
use super::*;
use crate::wire::Goodbye;
use crate::wire::testing::mutate;

const CANCEL: [u8; 4] = [0, 0, 0, 8];

fn for_streams(first: u32, count: usize, frames: impl Fn(u32) -> Vec<u8>) -> Vec<u8> {
    (first..).step_by(2).take(count).flat_map(frames).collect()
}

/// Two interleaved calls with padding, priority, CONTINUATION, trailers and frames to be ignored.
fn elaborate_conversation() -> Vec<u8> {
    let (head, body) = (grpc_block(CHECK), prefixed(&check_request(BANNED, None)));
    [
        PREFACE.to_vec(),
        setting(0xfe, 1),
        frame(HEADERS, PADDED | HAS_PRIORITY, 1, &[b"\x02\0\0\0\0\x10", &head[..7], b"\0\0"].concat()),
        frame(CONTINUATION, 0, 1, &[]),
        frame(CONTINUATION, END_HEADERS, 1, &head[7..]),
        frame(DATA, PADDED, 1, &[b"\x01", &body[..3], b"\0"].concat()),
        frame(0x42, 0xff, 1, b"unknown"),
        frame(PRIORITY, 0, 9, b"\0\0\0\x01\x10"),
        call(3, "192.0.2.7"),
        frame(PING, 0, 0, b"12345678"),
        frame(DATA, 0, 1, &body[3..]),
        frame(HEADERS, END_HEADERS | END_STREAM, 1, &block(&[("x-trailer", "1")])),
    ]
    .concat()
}

#[test]
fn a_conversation_may_be_split_anywhere() {
    let input = elaborate_conversation();
    for step in 1..=input.len() {
        let mut client = Client::default();
        client.send_in_steps(&input, step);
        assert!(client.is_denied(1) && !client.is_denied(3) && !client.session.is_mid_request());
        assert_eq!((client.payloads(PING, 0), client.closing), (vec![&b"12345678"[..]], None));
    }
}

#[test]
fn spoiled_input_is_answered_the_same_however_it_is_split() {
    let (mut rng, sample) = (fastrand::Rng::with_seed(10), elaborate_conversation());
    for _ in 0..3000 {
        let (input, mut split, mut whole) = (mutate(&mut rng, &sample), Client::default(), Client::default());
        split.send_in_steps(&input, rng.usize(1..30));
        whole.send(&input);
        assert!(split.out == whole.out || split.closing == Some(Closing::Normal));
    }
}

#[test]
fn replies_wait_for_the_stream_window() {
    let mut client = Client::after(&[setting(4, 0), call(1, BANNED), call(3, BANNED)].concat());
    assert!(client.payloads(DATA, 1).is_empty() && client.session.is_mid_request());
    client.send(&[setting(4, 3), setting(4, 1), frame(WINDOW_UPDATE, 0, 1, &[0, 0, 0, 4])].concat());
    assert_eq!(client.payloads(DATA, 1).iter().map(|data| data.len()).collect::<Vec<_>>(), [3, 2]);
    client.send(&setting(4, 1000));
    assert!(client.is_denied(1) && client.is_denied(3));
}

#[test]
fn replies_wait_for_the_connection_window_and_ours_is_topped_up() {
    let mut client = Client::after(&for_streams(1, 1000, |id| call(id, BANNED)));
    assert!(client.is_denied(1) && client.grpc_status(1999).is_none());
    assert_eq!(client.payloads(WINDOW_UPDATE, 0).len(), 1);
    client.send(&frame(WINDOW_UPDATE, 0, 0, &[0, 1, 0, 0]));
    assert!(client.is_denied(1999) && !client.session.is_mid_request());
}

#[test]
fn a_shrunken_table_is_acknowledged_once() {
    let client = Client::after(&[setting(1, 0), call(1, BANNED)].concat());
    assert_eq!(client.payloads(HEADERS, 1).iter().map(|block| block[0]).collect::<Vec<_>>(), [0x20, 0]);
}

#[test]
fn a_malformed_request_costs_only_its_stream() {
    let with = |fields: &[(&str, &str)]| {
        frame(HEADERS, END_HEADERS | END_STREAM, 1, &[grpc_block(CHECK), block(fields)].concat())
    };
    for (input, code) in [
        (with(&[("Upper", "x")]), Code::Protocol),
        (with(&[("a", "b\r\n")]), Code::Protocol),
        (with(&[("connection", "close")]), Code::Protocol),
        (with(&[("te", "gzip")]), Code::Protocol),
        (with(&[(":authority", "late")]), Code::Protocol),
        (with(&[("content-length", "1")]), Code::Protocol),
        (frame(HEADERS, END_HEADERS, 1, b"\x83\x86"), Code::Protocol),
        (
            frame(HEADERS, END_HEADERS, 1, &[b"\x01\x01a", &grpc_block(CHECK)[..], &block(&[("host", "b")])].concat()),
            Code::Protocol,
        ),
        ([open(1), open(1), frame(DATA, 0, 1, b"under way")].concat(), Code::Protocol),
        ([open(1), frame(WINDOW_UPDATE, 0, 1, &[0; 4])].concat(), Code::Protocol),
        ([open(1), frame(WINDOW_UPDATE, 0, 1, &[0xff; 4])].concat(), Code::FlowControl),
        ([call(1, BANNED), frame(DATA, 0, 1, b"late")].concat(), Code::StreamClosed),
    ] {
        let client = Client::after(&[input, call(3, BANNED)].concat());
        assert_eq!((client.reset_code(1), client.closing), (Some(code as u8), None));
        assert!(client.is_denied(3));
    }
}

#[test]
fn streams_beyond_the_limit_are_refused() {
    let client = Client::after(&for_streams(1, MAX_STREAMS + 1, open));
    assert_eq!((client.reset_code(2047), client.reset_code(2049)), (None, Some(Code::RefusedStream as u8)));
}

#[test]
fn a_broken_or_flooded_connection_ends_with_its_code() {
    let flood = |frame: Vec<u8>| frame.repeat(2 * MAX_CREDIT);
    let unfinished = frame(HEADERS, 0, 1, b"\x83");
    let large_entry = [&b"\x7a\x7f\x81\x1e"[..], &[b'a'; 3968]].concat();
    for (input, code) in [
        (frame(DATA, 0, 1, b"idle"), Code::Protocol),
        (open(2), Code::Protocol),
        ([open(5), open(3)].concat(), Code::Protocol),
        ([unfinished.clone(), frame(PING, 0, 0, &[0; 8])].concat(), Code::Protocol),
        (frame(HEADERS, PADDED, 1, b"\x05\x83"), Code::Protocol),
        (setting(5, 100), Code::Protocol),
        (setting(4, 1 << 31), Code::FlowControl),
        (frame(WINDOW_UPDATE, 0, 0, &[0xff; 4]), Code::FlowControl),
        (frame(PING, 0, 0, b"short"), Code::FrameSize),
        (b"\x00\x40\x01\0\0\0\0\0\x01".to_vec(), Code::FrameSize),
        (frame(HEADERS, END_HEADERS, 1, b"\xbe"), Code::Compression),
        (flood(frame(PING, 0, 0, &[0; 8])), Code::EnhanceYourCalm),
        (flood(setting(4, 100)), Code::EnhanceYourCalm),
        (flood(frame(0x42, 0, 0, &[])), Code::EnhanceYourCalm),
        ([open(1), flood(frame(DATA, 0, 1, &[]))].concat(), Code::EnhanceYourCalm),
        ([unfinished.clone(), flood(frame(CONTINUATION, 0, 1, &[]))].concat(), Code::EnhanceYourCalm),
        ([unfinished, frame(CONTINUATION, 0, 1, &[0x86; MAX_PAYLOAD]).repeat(9)].concat(), Code::EnhanceYourCalm),
        (frame(HEADERS, END_HEADERS, 1, &[large_entry, vec![0xbe; 10_000]].concat()), Code::EnhanceYourCalm),
        (
            for_streams(1, MAX_CREDIT, |id| [open(id), frame(RST_STREAM, 0, id, &CANCEL)].concat()),
            Code::EnhanceYourCalm,
        ),
    ] {
        let client = Client::after(&input);
        assert_eq!(client.goaway_code(), Some(code as u8), "{:02x?}", &input[..9]);
        assert!(matches!(client.closing, Some(Closing::Fault(_))));
    }
}

#[test]
fn another_protocol_is_refused_at_its_first_byte() {
    let mut client = Client::default();
    client.send(b"G");
    assert_eq!(client.goaway_code(), Some(Code::Protocol as u8));
}

#[test]
fn a_proxy_that_gave_up_on_a_backlog_is_not_cut_off() {
    let after = 4 * MAX_CREDIT as u32 + 1;
    let mut client = Client::after(&frame(WINDOW_UPDATE, 0, 0, &[1, 0, 0, 0]));
    client.send(&for_streams(1, 2 * MAX_CREDIT, |id| [call(id, BANNED), frame(RST_STREAM, 0, id, &CANCEL)].concat()));
    client.send(&call(after, BANNED));
    assert!(client.is_denied(after));

    // On a connection that was never greeted, the window runs out and only HEADERS get through.
    let mut client = Client::default();
    client.send(&[PREFACE, &setting(2, 0), &open(1), &data(1, &[0; DEFAULT_WINDOW as usize], MAX_PAYLOAD)].concat());
    client.send(&for_streams(3, 2 * MAX_CREDIT - 1, |id| [open(id), frame(RST_STREAM, 0, id, &CANCEL)].concat()));
    client.send(&call(after, BANNED));
    assert!(client.is_denied(after));
}

#[test]
fn an_idle_peer_may_ping_for_ever() {
    let (mut client, ping) = (Client::connected(), frame(PING, 0, 0, &[0; 8]));
    client.send_in_steps(&ping.repeat(3 * MAX_CREDIT), ping.len());
    assert_eq!((client.payloads(PING, 0).len(), client.closing), (3 * MAX_CREDIT, None));
}

#[test]
fn after_a_goodbye_open_streams_finish_and_new_ones_are_refused() {
    let mut client = Client::after(&open(1));
    client.session.goodbye(&mut client.out, Goodbye::Shutdown);
    assert_eq!(client.payloads(GOAWAY, 0), [b"\0\0\0\x01\0\0\0\0shutting down"]);
    client.send(&[call(3, BANNED), data(1, &prefixed(&check_request(BANNED, None)), 100)].concat());
    assert!(client.is_denied(1));
    assert_eq!((client.reset_code(3), client.closing), (Some(Code::RefusedStream as u8), Some(Closing::Normal)));
}

#[test]
fn only_an_orderly_goaway_makes_us_close() {
    for (code, closing) in [(0, Some(Closing::Normal)), (0xff, None)] {
        assert_eq!(Client::after(&frame(GOAWAY, 0, 0, &[0, 0, 0, 0, 0, 0, 0, code])).closing, closing);
    }
}
