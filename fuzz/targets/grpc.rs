//! An HTTP/2 session from its first byte, with HPACK, gRPC and the reader of checks behind it.
#![no_main]

use fail2ban_proxy::wire::grpc::{Answer, Check, Session};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    fail2ban_proxy_fuzz::same_however_split(input, || {
        let mut session = Session::default();
        move |input: &[u8], out: &mut Vec<u8>| session.feed(input, out, judge)
    });
});

fn judge(check: Check<'_>) -> Answer {
    Answer { ip: check.source, denial: check.http.and_then(|http| http.forwarded_for).map(|_| "banned") }
}
