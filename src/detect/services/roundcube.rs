//! Roundcube's `errors` and `userlogins` logs, which may both tell of one failure.
//!
//! The peer's address stands between the user name and the forwarding headers, which are all client text.

use std::net::IpAddr;

use super::{Reader, Service};
use crate::address::{Network, any_contains, client_of_chain, parse_hop, parse_ip};
use crate::detect::finding::{Attempt, Fault, Finding, Guess, Rule, Witness};
use crate::detect::scan::Scan;
use crate::detect::stamp::Stamp;

pub const SERVICE: Service = Service {
    owns_tag: |tag, _| tag.has("roundcube"),
    owns_file: |entry, text| matches!(entry.stamp, Stamp::DayFirst(_)) || is_standard_output(text),
    reader: Reader::Lines(|author, _, settings| parse(author.text, &settings.trusted_proxies)),
    patterns: &["roundcube_login_failure"],
    ..Service::named("roundcube")
};

static LOGIN_FAILURE: Rule = Rule::new("roundcube_login_failure", 3, "roundcube");

/// Roundcube's own session ID changes with each failure, so the address alone ties lines together.
const SCOPE: &[u8] = b"roundcube";

/// With `log_driver = stdout` a line has no date. It starts with the log's name, the session's ID, or both.
pub fn is_standard_output(text: &[u8]) -> bool {
    let is_id = |id: &[u8]| id.len() == 8 && id.iter().all(|byte| byte.is_ascii_alphanumeric() || b",-".contains(byte));
    text.begins_any(&["errors: ", "userlogins: "])
        || text.after("<").and_then(|rest| rest.cut("> ")).is_some_and(|(id, _)| is_id(id))
}

fn parse<'a>(text: &'a [u8], trusted_proxies: &[Network]) -> Finding<'a> {
    let text = text.skip("errors: ").skip("userlogins: ");
    let text = if text.begins("<") { text.word().1 } else { text };
    let finding = if let Some(rest) = text.after("IMAP Error: Login failed for ") {
        imap_error(rest, trusted_proxies)
    } else if let Some(rest) = text.after("Failed login for ").or_else(|| text.after("FAILED login for ")) {
        failed_login(rest, trusted_proxies)
    } else if let Some(rest) = text.after("Successful login for ") {
        let login = |(attempt, _): (Attempt<'a>, _)| Attempt { account: attempt.account.word().0, ..attempt };
        return attempt(rest, trusted_proxies).map(login).map_or(Finding::Ordinary, Finding::Login);
    } else {
        return Finding::Ordinary;
    };
    finding.unwrap_or(Finding::Unclear)
}

fn imap_error<'a>(text: &'a [u8], trusted_proxies: &[Network]) -> Option<Finding<'a>> {
    let (mut attempt, error) = attempt(text, trusted_proxies)?;
    // Some servers repeat the name in their refusal, and then the last address is not the peer's.
    if attempt.account.has(". AUTHENTICATE ") || attempt.account.has(". LOGIN: ") {
        return None;
    }
    attempt.account = attempt.account.cut_last(" against ").map_or(attempt.account, |(name, _)| name);
    let is_outage =
        error.begins_any(&["Could not connect", "Empty startup", "Wrong startup", "Unable to", "Failed to"])
            || error.has("Temporary authentication failure");
    let guess = Guess::one(&LOGIN_FAILURE, attempt, Witness::Lookup);
    Some(if is_outage { Finding::Outage(Fault::Coming(attempt)) } else { Finding::Guess(guess) })
}

fn failed_login<'a>(text: &'a [u8], trusted_proxies: &[Network]) -> Option<Finding<'a>> {
    let (attempt, rest) = attempt(text, trusted_proxies)?;
    Some(match rest.cut_last("(error: ").map(|(_, code)| code) {
        Some([b'-', b'2', ..]) => Finding::Outage(Fault::Logged(attempt)),
        // A stale form, a bad host or no cookies: no password was tried.
        Some([b'1'..=b'3', ..]) => Finding::Ordinary,
        _ => Finding::Guess(Guess::one(&LOGIN_FAILURE, attempt, Witness::Server)),
    })
}

/// One way to read `name from peer[ (headers)]`.
struct Reading<'a> {
    name: &'a [u8],
    peer: IpAddr,
    has_headers: bool,
    rest: &'a [u8],
}

fn reading(text: &[u8], name_end: usize) -> Option<Reading<'_>> {
    let (name, rest) = text.split_at_checked(name_end)?;
    let (address, rest) = rest.after(" from ")?.until(b" (");
    let peer = parse_ip(address.before(".").unwrap_or(address))?;
    let rest = rest.skip(" ");
    let has_headers = rest.begins("(X-");
    let is_whole = has_headers || rest.is_empty() || address.ends_with(b".") || rest.begins("in session ");
    is_whole.then_some(Reading { name, peer, has_headers, rest })
}

/// The attempt, and the text after its address and headers.
fn attempt<'a>(text: &'a [u8], trusted_proxies: &[Network]) -> Option<(Attempt<'a>, &'a [u8])> {
    let mut readings = memchr::memchr_iter(b' ', text).filter_map(|at| reading(text, at));
    let first = readings.next()?;
    // After headers, a later address may be part of them, or they may be part of the name.
    let Reading { name, peer, has_headers, rest } =
        readings.try_fold(first, |earlier, later| (!earlier.has_headers).then_some(later))?;
    let (ip, rest) = if has_headers {
        let ended = rest.cut_last(") in session ").or_else(|| rest.cut_last("). "));
        let (headers, rest) = ended.or_else(|| rest.cut_at_last(b')'))?;
        (forwarded_client(peer, headers.skip("("), trusted_proxies)?, rest)
    } else {
        (peer, rest)
    };
    Some((Attempt { scope: SCOPE, ..Attempt::new(ip, name) }, rest))
}

/// Headers are believed only from a trusted proxy.
fn forwarded_client(peer: IpAddr, headers: &[u8], trusted_proxies: &[Network]) -> Option<IpAddr> {
    if !any_contains(trusted_proxies, peer) {
        return Some(peer);
    }
    match headers.cut_last("X-Forwarded-For: ") {
        Some((_, chain)) => client_of_chain(chain, trusted_proxies),
        None => parse_hop(headers.after("X-Real-IP: ")?),
    }
}
