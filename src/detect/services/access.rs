//! The proxies' access logs: nginx combined, Nginx Proxy Manager, Traefik common and JSON, Caddy JSON,
//! HAProxy httplog and Envoy's default. A response that the log marks as the proxy's own refusal is left out.

use std::borrow::Cow;
use std::net::IpAddr;

use serde::Deserialize;

use crate::address::{Network, any_contains, client_of_chain, parse_hop, parse_ip};
use crate::detect::scan::Scan;
use crate::detect::stamp::{self, Stamp};
use crate::time::Timestamp;

#[derive(Debug, PartialEq)]
pub struct Access<'a> {
    /// `None` for our own refusal, and where the log names no client.
    pub client: Option<IpAddr>,
    pub status: u16,
    pub target: Cow<'a, [u8]>,
    pub stamp: Stamp<'a>,
}

pub fn parse<'a>(text: &'a [u8], trusted_proxies: &[Network]) -> Option<Access<'a>> {
    match text.first()? {
        b'{' => json(text, trusted_proxies),
        b'[' => envoy(text, trusted_proxies).or_else(|| {
            let (stamp, rest) = stamp::split(text)?;
            Some(Access { stamp, ..proxy_manager(rest)? })
        }),
        _ => match text.word() {
            (peer, [b'[', rest @ ..]) => haproxy(peer, rest),
            _ => common(text, trusted_proxies).or_else(|| proxy_manager(text)),
        },
    }
}

fn status_in(text: &[u8]) -> Option<(u16, &[u8])> {
    let (status, rest) = text.number()?;
    Some((status.try_into().ok()?, rest.skip(" ")))
}

/// The target in `METHOD target VERSION`; empty when the request was not HTTP.
fn target_in(request: &[u8]) -> Cow<'_, [u8]> {
    let (target, _) = request.word().1.word();
    let target = target.before("\"").unwrap_or(target);
    // HAProxy logs HTTP/2 requests in the absolute form.
    let absolute = target.after("https://").or_else(|| target.after("http://"));
    Cow::Borrowed(absolute.map_or(target, |rest| rest.until(b"/").1))
}

/// `[vhost ]client - user [date] "request" status size "referer" "agent"`, and Traefik's further fields.
fn common<'a>(text: &'a [u8], trusted_proxies: &[Network]) -> Option<Access<'a>> {
    let (chain, rest) = text.cut(" - ")?;
    // The virtual host is the client's choice, and may be an address. It holds no space.
    let chain = chain.cut_at(b' ').filter(|(host, _)| !host.ends_with(b",")).map_or(chain, |(_, chain)| chain);
    let client = client_of_chain(chain, trusted_proxies)?;
    let (front, rest) = rest.cut("] \"")?;
    let (_user, date) = front.cut_at_last(b'[')?;
    // Traefik leaves a quote in the target as it is, so one that is followed by the version ends nothing.
    let ends_request = |&at: &usize| rest.get(at + 2).is_some_and(u8::is_ascii_digit);
    let (request, rest) = rest.split_at_checked(rest.places_of("\" ").find(ends_request)?)?;
    let (status, rest) = status_in(rest.skip("\" "))?;
    let no_backend = rest.ends_with(b"ms")
        && rest.cut_at_last(b' ').is_some_and(|(front, _)| front.ends_with(b" \"-\"") || front.ends_with(b" -"));
    let client = (status != 403 || !no_backend).then_some(client);
    Some(Access { client, status, target: target_in(request), stamp: Stamp::DayFirst(date) })
}

/// What follows the date: `[cache upstream-status ]status - method scheme host "target" [Client address] ...`.
fn proxy_manager(text: &[u8]) -> Option<Access<'_>> {
    // nginx escapes quotes, so the first two are its own.
    let (front, rest) = text.cut_at(b'"')?;
    let (target, rest) = rest.cut_at(b'"')?;
    let client = parse_ip(rest.after(" [Client ")?.cut_at(b']')?.0)?;
    let mut fields = front.trim_ascii_end().rsplit(|&byte| byte == b' ').skip(3);
    fields.next().filter(|dash| *dash == b"-")?;
    let (status, _) = status_in(fields.next()?)?;
    Some(Access { client: Some(client), status, target: Cow::Borrowed(target), stamp: Stamp::Absent })
}

/// `client:port [date] frontend backend/server timers status size cookie cookie state ... "request"`.
fn haproxy<'a>(peer: &[u8], text: &'a [u8]) -> Option<Access<'a>> {
    let client = parse_ip(peer.cut_at_last(b':')?.0)?;
    let (date, rest) = text.cut("] ")?;
    let mut fields = rest.split(|&byte| byte == b' ');
    let (timers, status, state) = (fields.nth(2)?, fields.next()?, fields.nth(3)?);
    if timers.iter().filter(|&&byte| byte == b'/').count() != 4 {
        return None;
    }
    // -1 when no response was sent.
    let status = status_in(status).map_or(0, |(status, _)| status);
    let refused = status == 403 && state.begins_any(&["PR", "LR"]);
    // Quotes in captured headers and in the request are escaped.
    let (_, request) = rest.cut(" \"")?;
    let client = (status != 0 && !refused).then_some(client);
    Some(Access { client, status, target: target_in(request), stamp: Stamp::DayFirst(date) })
}

/// `[date] "request" status flags figures "forwarded-for" "agent" "id" "authority" "upstream"`.
fn envoy<'a>(text: &'a [u8], trusted_proxies: &[Network]) -> Option<Access<'a>> {
    let (date, request) = text.after("[")?.cut("] \"")?;
    let (_version, rest) = request.word().1.word().1.word();
    let (status, rest) = status_in(rest)?;
    let (flags, rest) = rest.word();
    let refused = flags.split(|&byte| byte == b',').any(|flag| flag == b"UAEX");
    // Envoy escapes nothing. With more quotes than its own, the end of the chain is anyone's guess.
    let is_plain = memchr::memchr_iter(b'"', rest).count() == 10;
    let chain = rest.split(|&byte| byte == b'"').nth(1)?;
    let client = client_of_chain(chain, trusted_proxies).filter(|_| is_plain && !refused && status != 0);
    Some(Access { client, status, target: target_in(request), stamp: stamp::split(date)?.0 })
}

/// The fields of Caddy's and of Traefik's JSON.
#[derive(Deserialize)]
struct Record<'a> {
    #[serde(borrow)]
    ts: Option<CaddyTime<'a>>,
    #[serde(borrow)]
    request: Option<CaddyRequest<'a>>,
    status: Option<u16>,
    resp_headers: Option<CaddyHeaders>,
    #[serde(rename = "StartUTC")]
    start: Option<&'a str>,
    #[serde(rename = "ClientHost")]
    client_host: Option<Cow<'a, str>>,
    #[serde(rename = "RequestPath")]
    path: Option<String>,
    #[serde(rename = "DownstreamStatus")]
    downstream_status: Option<u16>,
    #[serde(rename = "OriginStatus")]
    origin_status: Option<u16>,
    #[serde(rename = "ServiceURL")]
    service_url: Option<serde::de::IgnoredAny>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum CaddyTime<'a> {
    Number(f64),
    Text(&'a str),
    Other(serde::de::IgnoredAny),
}

impl<'a> CaddyTime<'a> {
    fn stamp(self) -> Option<Stamp<'a>> {
        match self {
            // Seconds, milliseconds or nanoseconds: only one of them gives a year between 1973 and 2286.
            Self::Number(count) => [count * 1e3, count, count / 1e6]
                .into_iter()
                .find(|millis| (1e11..1e13).contains(millis))
                .map(|millis| Stamp::Exact(Timestamp(millis as i64))),
            Self::Text(date) => stamp::split(date.as_bytes()).map(|(stamp, _)| stamp),
            Self::Other(_) => None,
        }
    }
}

#[derive(Deserialize)]
struct CaddyRequest<'a> {
    #[serde(alias = "remote_addr")]
    remote_ip: &'a str,
    client_ip: Option<&'a str>,
    uri: String,
    headers: Option<CaddyHeaders>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct CaddyHeaders {
    #[serde(rename = "X-Forwarded-For")]
    forwarded_for: Vec<String>,
    #[serde(rename = "X-Fail2ban-Status")]
    verdict: Vec<String>,
}

fn json<'a>(text: &'a [u8], trusted_proxies: &[Network]) -> Option<Access<'a>> {
    let record: Record<'a> = serde_json::from_slice(text).ok()?;
    let Some(request) = record.request else {
        let status = record.downstream_status?;
        let reached_backend = record.service_url.is_some() || record.origin_status.is_some_and(|origin| origin != 0);
        let client = client_of_chain(record.client_host?.as_bytes(), trusted_proxies);
        let stamp =
            record.start.and_then(|date| stamp::split(date.as_bytes())).map_or(Stamp::Absent, |(stamp, _)| stamp);
        let target = Cow::Owned(record.path.unwrap_or_default().into_bytes());
        return Some(Access { client: client.filter(|_| status != 403 || reached_backend), status, target, stamp });
    };
    let peer = parse_hop(request.remote_ip.as_bytes())?;
    let chain = request.headers.unwrap_or_default().forwarded_for.join(",");
    let client = if any_contains(trusted_proxies, peer) && !chain.is_empty() {
        client_of_chain(chain.as_bytes(), trusted_proxies)
    } else {
        // Caddy sets this from the chain only for proxies that it was told to trust.
        Some(request.client_ip.and_then(|ip| parse_ip(ip.as_bytes())).unwrap_or(peer))
    };
    let refused = record.resp_headers.is_some_and(|headers| headers.verdict.iter().any(|verdict| verdict == "denied"));
    Some(Access {
        client: client.filter(|_| !refused),
        status: record.status?,
        target: Cow::Owned(request.uri.into_bytes()),
        stamp: record.ts.and_then(CaddyTime::stamp).unwrap_or_default(),
    })
}
