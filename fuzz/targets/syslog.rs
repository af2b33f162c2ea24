//! Syslog framing, of streams and of datagrams.
#![no_main]

use fail2ban_proxy::wire::Progress;
use fail2ban_proxy::wire::syslog::{Frame, Framer, MAX_MESSAGE, datagram};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    assert!(!datagram(input).ends_with(b"\n"));
    Framer::default().finish(input, |frame| record(frame, &mut Vec::new()));
    fail2ban_proxy_fuzz::same_however_split(input, || {
        let mut framer = Framer::default();
        move |input: &[u8], out: &mut Vec<u8>| Progress {
            used: framer.feed(input, |frame| record(frame, out)),
            close: None,
        }
    });
});

fn record(frame: Frame<'_>, out: &mut Vec<u8>) {
    if let Frame::Message(message) = frame {
        assert!((1..=MAX_MESSAGE).contains(&message.len()));
        out.extend_from_slice(message);
    }
    out.push(0);
}
