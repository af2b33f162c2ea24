//! A Postfix policy session.
#![no_main]

use fail2ban_proxy::wire::policy::Session;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    fail2ban_proxy_fuzz::same_however_split(input, || {
        let mut session = Session::default();
        move |input: &[u8], out: &mut Vec<u8>| {
            session.feed(input, out, |request| request.client.map_or("DUNNO", |_| "554 no"))
        }
    });
});
