//! SPOP sessions against frames captured from HAProxy 2.6 and frames built here.

use super::*;
use crate::wire::testing::{hex, mutate, trickle};

const CAPTURED_NOTIFY: &str = "0000001e 03 00000001 02 01 0d 636865636b2d72657175657374 01 02 6970 06 7f000042";
const ACCEPTED_ACK: &str = "0000001f 67 00000001 02 01 010301 06 62616e6e6564 0201 010302 06 62616e6e6564 0201";

fn frame(kind: u8, ids: [u64; 2], payload: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut out = Vec::new();
    put_frame(&mut out, kind, ids, payload);
    out
}

fn hello_with(versions: Option<&str>, frame_size: Option<u32>, capabilities: Option<&str>) -> Vec<u8> {
    frame(HAPROXY_HELLO, [0, 0], |out| {
        versions.inspect(|list| put_string_pair(out, "supported-versions", list));
        frame_size.inspect(|&size| put_number_pair(out, "max-frame-size", size));
        capabilities.inspect(|list| put_string_pair(out, "capabilities", list));
    })
}

fn hello() -> Vec<u8> {
    hello_with(Some("2.0"), Some(16380), Some("pipelining,async"))
}

fn agent_hello(frame_size: u32, capabilities: &str) -> Vec<u8> {
    frame(AGENT_HELLO, [0, 0], |out| {
        put_string_pair(out, "version", "2.0");
        put_number_pair(out, "max-frame-size", frame_size);
        put_string_pair(out, "capabilities", capabilities);
    })
}

fn message(arguments: &[(&str, &[u8])]) -> Vec<u8> {
    let mut out = vec![1, b'm', arguments.len() as u8];
    for (name, value) in arguments {
        put_name(&mut out, name);
        out.extend_from_slice(value);
    }
    out
}

fn run(input: &[u8], step: usize) -> (Vec<u8>, Option<Closing>) {
    let (mut session, mut out) = (Session::default(), Vec::new());
    let banned = "127.0.0.66".parse().ok();
    let closing = trickle(input, step, |input| session.feed(input, &mut out, |message| message.ip == banned));
    (out, closing)
}

#[test]
fn varints_match_haproxy() {
    for (value, bytes) in [(239, "ef"), (16380, "fcf006"), (52603, "fbc818"), (u64::MAX, "fff0fefefefefefefe0e")] {
        let mut out = Vec::new();
        put_varint(&mut out, value);
        assert_eq!((Reader(&out).varint(), &out), (Some(value), &hex(bytes)));
    }
    assert_eq!(Reader(&[0xff; 20]).varint(), None);
    assert_eq!(Reader(&hex("fff0fefefefefefefe7f")).varint(), None);
}

#[test]
fn pipelined_frames_are_answered_however_they_are_split() {
    let input = [hello(), hex(CAPTURED_NOTIFY), hex(CAPTURED_NOTIFY)].concat();
    let expected = [agent_hello(16380, "pipelining"), hex(ACCEPTED_ACK), hex(ACCEPTED_ACK)].concat();
    for step in 1..=input.len() {
        assert_eq!(run(&input, step), (expected.clone(), None));
    }
}

#[test]
fn a_health_check_gets_a_hello_and_no_more() {
    let check = frame(HAPROXY_HELLO, [0, 0], |out| {
        out.extend_from_slice(&hello_with(Some("1.0, 2.1"), Some(u32::MAX), Some(""))[11..]);
        out.extend_from_slice(b"\x0bhealthcheck\x11");
    });
    assert_eq!(run(&check, 1), (agent_hello(MAX_FRAME, ""), Some(Closing::Normal)));
}

#[test]
fn any_banned_message_bans_the_frame() {
    let (banned, other) = (message(&[("ip", b"\x06\x7f\0\0\x42")]), message(&[("ip", b"\x06\x7f\0\0\x07")]));
    for (messages, verdict) in [([&banned[..], &other].concat(), true), (other, false), (Vec::new(), false)] {
        let notify = frame(NOTIFY, [0, 52603], |out| out.extend(messages));
        let mut ack = Vec::new();
        put_ack(&mut ack, [0, 52603], verdict);
        assert!(run(&[hello(), notify].concat(), 5).0.ends_with(&ack));
    }
}

#[test]
fn the_named_address_wins_even_when_unreadable() {
    let ip = |arguments: &[(&str, &[u8])]| read_message(&mut Reader(&message(arguments))).unwrap().ip;
    let (client, other) = ("192.0.2.1".parse().ok(), &b"\x06\x0a\0\0\x01"[..]);
    assert_eq!(ip(&[("dst", other), ("src_ip", b"\x08\x09192.0.2.1")]), client);
    assert_eq!(ip(&[("src", &hex("07 00000000000000000000ffffc0000201"))]), client);
    assert_eq!(ip(&[("query", b"\x08\x03::1"), ("", b"\x04\x50"), ("", b"\x06\xc0\0\x02\x01"), ("", other)]), client);
    assert_eq!(ip(&[("ip", b"\0"), ("dst", other)]), None);
}

#[test]
fn path_query_and_status_are_read() {
    let bytes =
        message(&[("path", b"\0"), ("url", b"\x09\x02/a"), ("query", b"\x08\x01b"), ("status", b"\x04\xf4\x0a")]);
    let expected = Message { ip: None, path: Some(b"/a"), query: Some(b"b"), status: Some(404) };
    assert_eq!(read_message(&mut Reader(&bytes)), Some(expected));
}

#[test]
fn each_ending_has_its_status() {
    let after_hello = |bytes: Vec<u8>| [hello(), bytes].concat();
    let notify = |payload: Vec<u8>| after_hello(frame(NOTIFY, [1, 1], |out| out.extend(payload)));
    for (input, status) in [
        (after_hello(frame(HAPROXY_DISCONNECT, [0, 0], |out| put_number_pair(out, "status-code", 2))), NORMAL),
        (b"GET / HTTP/1.1\r\n".to_vec(), TOO_LARGE),
        (after_hello(16381u32.to_be_bytes().to_vec()), TOO_LARGE),
        (notify(message(&[]).repeat(MAX_MESSAGES_PER_FRAME + 1)), TOO_MANY_MESSAGES),
        (hex("00000000"), MALFORMED),
        (notify(message(&[("ip", b"\x06\x7f")])), MALFORMED),
        (notify(message(&[("ip", b"\x0c")])), MALFORMED),
        (hex(CAPTURED_NOTIFY), UNEXPECTED),
        (after_hello(hello()), UNEXPECTED),
        (hello_with(None, Some(16380), Some("")), NO_VERSION),
        (hello_with(Some("2.0"), None, Some("")), NO_FRAME_SIZE),
        (hello_with(Some("2.0"), Some(16380), None), NO_CAPABILITIES),
        (hello_with(Some("1.0,12.0"), Some(16380), Some("")), BAD_VERSION),
        (hello_with(Some("2.0"), Some(255), Some("")), BAD_FRAME_SIZE),
        (after_hello(hex("00000007 03 00000000 01 01")), FRAGMENTED),
    ] {
        let (out, closing) = run(&input, 3);
        let mut disconnect = Vec::new();
        put_disconnect(&mut disconnect, status);
        assert!(out.ends_with(&disconnect), "{}", status.1);
        assert_eq!(closing, Some(if status == NORMAL { Closing::Normal } else { Closing::Fault(status.1) }));
    }
}

#[test]
fn spoiled_input_is_answered_the_same_however_it_is_split() {
    let sample = [hello(), hex(CAPTURED_NOTIFY), hex(CAPTURED_NOTIFY)].concat();
    let mut rng = fastrand::Rng::with_seed(5);
    for _ in 0..3000 {
        let input = mutate(&mut rng, &sample);
        assert_eq!(run(&input, rng.usize(1..9)), run(&input, usize::MAX));
    }
}
