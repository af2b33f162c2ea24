//! Postfix's policy delegation protocol (SMTPD_POLICY_README): `name=value` lines in, an action out.

use std::net::IpAddr;

use super::lines::{BlockScanner, lines, split_once};
use super::plain::push_within_line;
use super::{Closing, Progress};
use crate::address::parse_ip;

pub const MAX_REQUEST: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub client: Option<IpAddr>,
}

#[derive(Default)]
pub struct Session {
    scanner: BlockScanner,
}

impl Session {
    /// Answers each complete request with the action that `judge` returns, such as `DUNNO`.
    ///
    /// The protocol has no error reply: a server in trouble closes the connection.
    pub fn feed<'a>(&mut self, input: &[u8], out: &mut Vec<u8>, mut judge: impl FnMut(Request) -> &'a str) -> Progress {
        let mut used = 0;
        let fault = loop {
            let window = &input[used..input.len().min(used + MAX_REQUEST)];
            let Some(length) = self.scanner.find_end(window) else {
                break (window.len() == MAX_REQUEST).then_some("policy request too large");
            };
            let Some(request) = parse(&window[..length]) else { break Some("policy request line is not name=value") };
            out.extend_from_slice(b"action=");
            push_within_line(out, judge(request).as_bytes());
            out.extend_from_slice(b"\n\n");
            used += length;
        };
        Progress { used, close: fault.map(Closing::Fault) }
    }
}

fn parse(block: &[u8]) -> Option<Request> {
    let mut address = None;
    for line in lines(block) {
        let (name, value) = split_once(line, b'=')?;
        // Postfix sends the address before anything that the client chose, so the first one counts.
        if name == b"client_address" {
            address.get_or_insert(value);
        }
    }
    Some(Request { client: address.and_then(parse_ip) })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::testing::{mutate, trickle};

    const REQUESTS: &[u8] = b"request=smtpd_access_policy\nclient_address=192.0.2.66\nsender=a=b@example.org\n\n\
        helo_name=client_address=192.0.2.66\r\nclient_address=2001:db8::1\r\nqueue_id=\r\n\r\n\
        \nclient_address=unknown\n\n";

    fn run(input: &[u8], step: usize) -> (String, Option<Closing>) {
        let (mut session, mut out) = (Session::default(), Vec::new());
        let judge = |request: Request| match request.client {
            Some(IpAddr::V4(_)) => "554 no\r\n\naction=OK",
            Some(IpAddr::V6(_)) => "DUNNO",
            None => "WARN",
        };
        let closing = trickle(input, step, |input| session.feed(input, &mut out, judge));
        (String::from_utf8(out).unwrap(), closing)
    }

    #[test]
    fn each_request_gets_one_action_line() {
        for step in 1..=REQUESTS.len() {
            let expected = "action=554 no   action=OK\n\naction=DUNNO\n\naction=WARN\n\n";
            assert_eq!(run(REQUESTS, step), (expected.into(), None));
        }
    }

    #[test]
    fn bad_requests_close_without_a_reply() {
        for input in [b"GET / HTTP/1.1\r\n\r\n".to_vec(), b"a=b\n".repeat(MAX_REQUEST), vec![b'\n'; MAX_REQUEST]] {
            let (out, closing) = run(&input, 1);
            assert!(out.is_empty() && matches!(closing, Some(Closing::Fault(_))));
        }
    }

    #[test]
    fn where_the_stream_is_split_makes_no_difference() {
        let mut rng = fastrand::Rng::with_seed(3);
        for _ in 0..2000 {
            let input = mutate(&mut rng, REQUESTS);
            assert_eq!(run(&input, rng.usize(1..9)), run(&input, usize::MAX));
        }
    }
}
