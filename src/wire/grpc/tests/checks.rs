//! Checks and their answers, and the streaming reader against the generated parser.

use super::super::check::{CheckReader, MAX_HEADER_VALUE, MAX_PATH};
use super::super::proto::ext_authz::HeaderValueOption;
use super::super::streams::{MAX_HELD, MAX_REQUEST, MAX_STREAMS};
use super::*;
use crate::wire::testing::mutate;

fn texts(headers: &[HeaderValueOption]) -> Vec<String> {
    assert!(headers.iter().all(|option| option.append_action == 2));
    let text = |header: &HeaderValue| String::from_utf8([&header.key[..], b": ", &header.value].concat()).unwrap();
    headers.iter().map(|option| text(&option.header)).collect()
}

fn http(path: &[u8], headers: Vec<HeaderValue>) -> Option<WireHttpRequest> {
    Some(WireHttpRequest { method: b"GET".into(), path: path.into(), headers, ..Default::default() })
}

#[test]
fn answers_carry_their_headers() {
    let client = Client::after(&[call(1, BANNED), call(3, "2001:db8::7"), call(5, "192.0.2.7"), call(7, "")].concat());
    let denial = client.response(1);
    assert_eq!((denial.status.code, denial.denied_response.status.code, denial.ok_response.is_some()), (7, 403, false));
    let expected = ["x-fail2ban-status: denied", "x-fail2ban-ip: 192.0.2.66", "x-fail2ban-reason: banned"];
    assert_eq!(texts(&denial.denied_response.headers), expected);
    for (stream, ip) in [(3, "x-fail2ban-ip: 2001:db8::7"), (5, "x-fail2ban-ip: 192.0.2.7")] {
        assert!(!client.is_denied(stream));
        assert_eq!(texts(&client.response(stream).ok_response.headers), ["x-fail2ban-status: allowed", ip]);
    }
    assert_eq!(client.response(7).ok_response.headers_to_remove, [b"x-fail2ban-ip"]);
    assert!(!client.session.is_mid_request());
}

#[test]
fn huge_headers_hide_neither_the_forwarded_address_nor_the_path() {
    let cookie = header("cookie", &vec![b'x'; 1 << 20]);
    let chain = header("x-forwarded-for", ["192.0.2.7, ".repeat(5000), BANNED.into()].concat().as_bytes());
    for http in [http(b"/", vec![cookie.clone(), chain]), http(b"/trap", vec![cookie])] {
        let body = prefixed(&check_request("192.0.2.7", http));
        assert!(Client::after(&[open(1), data(1, &body, MAX_PAYLOAD)].concat()).is_denied(1));
    }
}

#[test]
fn a_check_over_the_limit_is_judged_by_its_source() {
    let http = WireHttpRequest { body: vec![0; MAX_REQUEST + (64 << 10)], ..Default::default() };
    let body = prefixed(&check_request(BANNED, Some(http)));
    let client = Client::after(&[open(1), data(1, &body, MAX_PAYLOAD), call(3, "192.0.2.7")].concat());
    assert!(client.is_denied(1) && !client.is_denied(3));
    assert_eq!(client.payloads(RST_STREAM, 1), [[0; 4]]);
}

#[test]
fn unfinished_calls_beyond_the_memory_limit_are_judged_at_once() {
    let chain = [" ".repeat(MAX_HEADER_VALUE), BANNED.into()].concat();
    let body = prefixed(&check_request(BANNED, http(&[b'/'; 4000], vec![header("x-forwarded-for", chain.as_bytes())])));
    let ids = || (0..MAX_STREAMS as u32).map(|n| 2 * n + 1);
    let mut client = Client::after(&frame(WINDOW_UPDATE, 0, 0, &[1, 0, 0, 0]));
    client.send(&ids().flat_map(|id| [open(id), frame(DATA, 0, id, &body)]).collect::<Vec<_>>().concat());
    assert!(client.grpc_status(1).is_none() && client.is_denied(2047));
    assert!((MAX_HELD / 2..MAX_HELD * 5 / 4).contains(&client.session.buffered()));
    client.send(&ids().flat_map(|id| frame(DATA, END_STREAM, id, &[])).collect::<Vec<_>>());
    assert!(ids().step_by(50).all(|id| client.is_denied(id)) && !client.session.is_mid_request());
}

#[test]
fn a_cut_path_says_so() {
    for (length, is_cut) in [(MAX_PATH, false), (MAX_PATH + 1, true)] {
        let mut reader = CheckReader::default();
        reader.read(&check_request(BANNED, http(&vec![b'/'; length], vec![])), MAX_PATH);
        let http = reader.check().http.unwrap();
        assert_eq!((http.path.len(), http.path_is_cut), (MAX_PATH, is_cut));
    }
}

#[test]
fn other_calls_get_their_status() {
    let health = "/grpc.health.v1.Health/Check";
    let half_an_address = prefixed(&check_request(BANNED, None))[..24].to_vec();
    assert!(half_an_address.ends_with(b"192.0.2.6"));
    for (path, body, status) in [
        (health, prefixed(b""), "0"),
        (health, prefixed(b"\x0a\x23envoy.service.auth.v3.Authorization"), "0"),
        (health, prefixed(b"\x0a\x01x"), "5"),
        (health, prefixed(b"\x0a"), "13"),
        ("/grpc.health.v1.Health/Watch", prefixed(b""), "12"),
        (CHECK, b"\x01\0\0\0\0".to_vec(), "12"),
        (CHECK, prefixed(b"\xff\xff"), "13"),
        (CHECK, b"\0\xff\xff\xff\xff".to_vec(), "13"),
        (CHECK, half_an_address, "13"),
        (CHECK, prefixed(b""), "0"),
    ] {
        let client = Client::after(&[frame(HEADERS, END_HEADERS, 1, &grpc_block(path)), data(1, &body, 3)].concat());
        assert_eq!((client.grpc_status(1), client.closing), (Some(status), None), "{path} {body:?}");
        if (path, status) == (health, "0") {
            assert_eq!(client.payloads(DATA, 1), [prefixed(b"\x08\x01")]);
        }
    }
}

/// The slow twin: the generated parser, and the same choice of fields.
fn assert_reads_as_generated(reader: &CheckReader, request: &CheckRequest) {
    let http = request.attributes.request.http.as_ref();
    let values = |name: &str| -> Vec<Vec<u8>> {
        let all = http.iter().flat_map(|http| http.headers.iter().chain(&http.header_map.headers));
        let named = all.filter(|header| header.key.eq_ignore_ascii_case(name.as_bytes()));
        named.map(|header| [&header.value[..], &header.raw_value].concat()).collect()
    };
    let chain = Some(values("x-forwarded-for").join(&b',')).filter(|chain| !chain.is_empty());
    let [external, real] = ["x-envoy-external-address", "x-real-ip"].map(|name| values(name).pop());
    let expected = Check {
        source: crate::address::parse_ip(&request.attributes.source.address.socket_address.address),
        http: http.map(|http| HttpRequest {
            path: &http.path,
            path_is_cut: false,
            forwarded_for: chain.as_deref(),
            external_address: external.as_deref(),
            real_ip: real.as_deref(),
        }),
    };
    assert_eq!(reader.check(), expected);
}

#[test]
fn the_streaming_reader_agrees_with_the_generated_parser() {
    let (mut rng, mut reader) = (fastrand::Rng::with_seed(9), CheckReader::default());
    let names = ["x-forwarded-for", "X-Real-IP", "x-envoy-external-address", "cookie", "x-forwarded-for-not", ""];
    for _ in 0..1500 {
        let mut text = || (0..rng.usize(1..140)).map(|_| rng.u8(..)).collect::<Vec<_>>();
        let mut request = http(&text(), vec![]).unwrap();
        for value in [text(), text(), text()] {
            let mut header = header(rng.choice(names).unwrap(), &value);
            if rng.bool() {
                request.headers.push(header);
            } else {
                header.raw_value = std::mem::take(&mut header.value);
                request.header_map.mut_or_insert_default().headers.push(header);
            }
        }
        let unknown = request.special_fields.mut_unknown_fields();
        unknown.add_varint(900, rng.u64(..));
        unknown.add_fixed64(901, 1);
        unknown.add_fixed32(902, 1);
        let bytes = check_request(rng.choice([BANNED, "::1", ""]).unwrap(), (rng.u8(..9) > 0).then_some(request));

        let mut read = |bytes: &[u8], step| {
            reader.reset();
            bytes.chunks(step).for_each(|part| reader.read(part, MAX_PATH));
            format!("{:?} {}", reader.check(), reader.is_whole())
        };
        let spoiled = mutate(&mut rng, &bytes);
        assert_eq!(read(&spoiled, rng.usize(1..9)), read(&spoiled, usize::MAX));
        assert!(read(&bytes, rng.usize(1..400)).ends_with("true"));
        assert_reads_as_generated(&reader, &CheckRequest::parse_from_bytes(&bytes).unwrap());
    }
}
