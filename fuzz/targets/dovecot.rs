//! The body of a Dovecot policy request: any bytes, and any login within a proper body.
#![no_main]

use fail2ban_proxy::wire::dovecot::parse;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    parse(input);
    let mut body = br#"{"login":""#.to_vec();
    for &byte in input {
        body.extend(matches!(byte, b'"' | b'\\').then_some(b'\\'));
        body.push(byte);
    }
    body.extend_from_slice(br#"","remote":"192.0.2.66"}"#);
    assert_eq!(parse(&body).and_then(|request| request.remote), Some([192, 0, 2, 66].into()));
});
