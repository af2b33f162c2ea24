//! A connection of pipelined HTTP/1 requests, each answered with parts of itself.
#![no_main]

use fail2ban_proxy::wire::http1::{Body, Error, Manner, Parser, write_error, write_response};
use fail2ban_proxy::wire::{Closing, Progress};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    fail2ban_proxy_fuzz::same_however_split(input, || {
        let mut connection = Connection::default();
        move |input: &[u8], out: &mut Vec<u8>| match connection.feed(input, out) {
            Ok(used) => Progress { used, close: None },
            Err(error) => {
                write_error(out, error);
                Progress { used: 0, close: Some(Closing::Fault(error.message)) }
            }
        }
    });
});

#[derive(Default)]
struct Connection {
    parser: Parser,
    body: Option<Body>,
}

impl Connection {
    fn feed(&mut self, input: &[u8], out: &mut Vec<u8>) -> Result<usize, Error> {
        let mut used = 0;
        loop {
            if let Some(body) = &mut self.body {
                used += body.collect(&input[used..], out)?;
                if !body.is_done() {
                    return Ok(used);
                }
                self.body = None;
            }
            let Some(request) = self.parser.head(&input[used..])? else { return Ok(used) };
            used += request.length;
            let headers = [("Path", request.path()), ("Ip", request.header("x-real-ip").unwrap_or_default())];
            let start = out.len();
            write_response(out, 200, &headers, b"", Manner::default());
            for line_end in [b'\r', b'\n'] {
                assert_eq!(out[start..].iter().filter(|&&byte| byte == line_end).count(), 6, "a value ended its line");
            }
            self.body = Some(Body::new(request.framing, 1000)?);
        }
    }
}
