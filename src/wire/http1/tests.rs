//! Whole HTTP/1 conversations, split anywhere.

use super::*;
use crate::wire::testing::{mutate, trickle};
use crate::wire::{Closing, Progress};

const PIPELINE: &[u8] = b"GET /auth?a=b HTTP/1.1\r\nHost: x\r\nX-Real-IP:  192.0.2.1 \r\n\r\n\
    POST /length HTTP/1.1\r\nContent-Length: 3\r\n\r\nabc\r\n\
    POST /chunks HTTP/1.1\r\nTransfer-Encoding: Chunked\r\n\r\n2;x=y\r\nab\r\n1\r\nc\r\n0\r\nTrailer: x\r\n\r\n\
    GET http://example.org/last?q HTTP/1.0\n\n";

fn head(bytes: &[u8]) -> Request<'_> {
    Parser::default().head(bytes).unwrap().unwrap()
}

/// Each request as its path and body, then the status of the error that ended the connection.
fn serve(input: &[u8], step: usize) -> (Vec<String>, Option<u16>) {
    let (mut parser, mut reading, mut served, mut status) = (Parser::default(), None, Vec::new(), None);
    let mut feed = |input: &[u8]| -> Result<usize, Error> {
        let mut used = 0;
        loop {
            if let Some((body, text)) = &mut reading {
                used += Body::collect(body, &input[used..], text)?;
                if !body.is_done() {
                    return Ok(used);
                }
                served.push(String::from_utf8_lossy(text).into_owned());
                reading = None;
            }
            let Some(request) = parser.head(&input[used..])? else { return Ok(used) };
            used += request.length;
            reading = Some((Body::new(request.framing, 100)?, [request.path(), b" "].concat()));
        }
    };
    trickle(input, step, |input| match feed(input) {
        Ok(used) => Progress { used, close: None },
        Err(error) => {
            status = Some(error.status);
            Progress { used: 0, close: Some(Closing::Fault(error.message)) }
        }
    });
    (served, status)
}

#[test]
fn pipelined_requests_are_told_apart() {
    for step in 1..=PIPELINE.len() {
        let (served, status) = serve(PIPELINE, step);
        assert_eq!((served.join("|").as_str(), status), ("/auth |/length abc|/chunks abc|/last ", None));
    }
}

#[test]
fn headers_are_found_in_any_case() {
    let request = head(b"GET /?q HTTP/1.1\r\nX-A: 1\r\nx-a:\t2 \r\n\r\n");
    assert_eq!(request.headers("X-a").collect::<Vec<_>>(), [b"1", b"2"]);
    assert_eq!((request.header("x-a"), request.header("x-b")), (Some(&b"2"[..]), None));
    assert_eq!(request.query(), Some(&b"q"[..]));
}

#[test]
fn keep_alive_follows_the_version_and_the_connection_header() {
    for (version, header, expected) in
        [("1.1", "", true), ("1.1", "TE, Close", false), ("1.0", "", false), ("1.0", "Keep-Alive", true)]
    {
        let text = format!("GET / HTTP/{version}\r\nConnection: {header}\r\n\r\n");
        assert_eq!(head(text.as_bytes()).keep_alive, expected, "{text}");
    }
    assert!(head(b"PUT / HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 1\r\n\r\n").expects_continue);
}

#[test]
fn nothing_a_client_puts_in_its_request_hides_its_address() {
    let many = b"a: b\r\n".repeat(20_000);
    let cookie = [&b"Cookie: "[..], &[b'x'; 120 << 10], b"\r\n"].concat();
    for odd in [
        &b"A: \x00\x01\x7f\xff\rb\r\n"[..],
        b"\xff(): b\r\n",
        b"no colon\r\n",
        b": b\r\n",
        b"A: b\r\n c\r\n",
        &many,
        &cookie,
    ] {
        let bytes = [b"GET /auth?\xff\x01 x HTTP/1.1\r\n", odd, b"X-Real-IP: 192.0.2.66\r\n\r\n"].concat();
        let request = head(&bytes);
        assert_eq!((request.path(), request.header("x-real-ip")), (&b"/auth"[..], Some(&b"192.0.2.66"[..])));
    }
}

#[test]
fn doubtful_framing_is_refused() {
    for (rest, status) in [
        ("Content-Length: 1\r\nContent-Length: 2\r\n\r\n", 400),
        ("Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n", 400),
        ("Content-Length: +1\r\n\r\n", 400),
        ("Content-Length: 1, 1\r\n\r\n", 400),
        ("Content-Length:\r\n\r\n", 400),
        ("Content-Length : 1\r\n\r\n", 400),
        ("Content-Length: 1\r\n 0\r\n\r\n", 400),
        ("A: b\r\n Transfer-Encoding: chunked\r\n\r\n", 400),
        ("Content-Length: 99999999999999999999\r\n\r\n", 400),
        ("Transfer-Encoding: gzip, chunked\r\n\r\n", 400),
        ("Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked\r\n\r\n", 400),
        ("Transfer-Encoding: chunked\r\n\r\n\r\n", 400),
        ("Transfer-Encoding: chunked\r\n\r\n1\na\r\n", 400),
        ("Transfer-Encoding: chunked\r\n\r\n1\r\nab\r\n", 400),
        ("Content-Length: 101\r\n\r\n", 413),
        ("Transfer-Encoding: chunked\r\n\r\n1\r\na\r\n64\r\n", 413),
        ("Transfer-Encoding: chunked\r\n\r\nffffffffffffffff\r\n", 413),
        (&format!("Transfer-Encoding: chunked\r\n\r\n0\r\n{}", "a: b\r\n".repeat(4000)), 413),
        (&"a".repeat(MAX_HEAD), 431),
    ] {
        assert_eq!(serve(format!("POST / HTTP/1.1\r\n{rest}").as_bytes(), 1), (vec![], Some(status)), "{rest:.80}");
    }
}

#[test]
fn other_protocols_are_refused() {
    for (input, status) in [
        ("\x16\x03\x01", 400),
        ("EHLO x\r\n\r\n", 400),
        ("GET  HTTP/1.1\r\n\r\n", 400),
        ("PRI * HTTP/2.0\r\n\r\n", 505),
    ] {
        assert_eq!(serve(input.as_bytes(), 1), (vec![], Some(status)), "{input}");
    }
}

#[test]
fn a_header_value_cannot_end_its_line() {
    let write = |manner| {
        let mut out = Vec::new();
        write_response(&mut out, 403, &[("A", b"b\r\nC: d")], b"no", manner);
        String::from_utf8(out).unwrap()
    };
    let start = "HTTP/1.1 403 Forbidden\r\nA: b  C: d\r\nContent-Length: 2\r\n";
    assert_eq!(write(head(b"GET / HTTP/1.1\n\n").manner()), format!("{start}\r\nno"));
    assert_eq!(write(head(b"HEAD / HTTP/1.0\n\n").manner()), format!("{start}Connection: close\r\n\r\n"));
    let old_but_lasting = head(b"GET / HTTP/1.0\nConnection: keep-alive\n\n").manner();
    assert_eq!(write(old_but_lasting), format!("{start}Connection: keep-alive\r\n\r\nno"));
}

#[test]
fn the_lenient_reader_agrees_with_httparse() {
    let mut rng = fastrand::Rng::with_seed(6);
    for _ in 0..5000 {
        let bytes = mutate(&mut rng, b"GET /auth?a=b HTTP/1.1\r\nHost: x\r\nX-Real-IP:  192.0.2.1 \r\nA:\r\n\r\n");
        let (mut fast, mut slow) = (Request::sized(0), Request::sized(0));
        if fast.read_usual(&bytes).is_some() {
            slow.read_leniently(&bytes).unwrap();
            assert_eq!(
                (fast.method, fast.target, fast.http10, fast.all()),
                (slow.method, slow.target, slow.http10, slow.all())
            );
        }
    }
}

#[test]
fn spoiled_input_is_served_the_same_however_it_is_split() {
    let mut rng = fastrand::Rng::with_seed(7);
    for _ in 0..2000 {
        let input = mutate(&mut rng, PIPELINE);
        assert_eq!(serve(&input, rng.usize(1..9)), serve(&input, usize::MAX));
    }
}
