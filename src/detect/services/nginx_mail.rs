//! The error log of nginx's mail proxy, at level `info`, where it asks a server such as Mailu's to check passwords.
//!
//! A line is `[level] pid#thread: *connection message, client: address, server: address, login: "name"`.

use std::net::IpAddr;

use super::{Reader, Service};
use crate::address::parse_ip;
use crate::detect::finding::{Attempt, Fault, Finding, Guess, Rule, Witness};
use crate::detect::scan::Scan;

pub const SERVICE: Service = Service {
    owns_tag: |_, program| program == b"nginx",
    owns_file: |_, text| past_connection(text).is_some(),
    reader: Reader::Lines(|author, _, _| parse(author.text).unwrap_or(Finding::Ordinary)),
    patterns: &["nginx_mail_auth_failure"],
    ..Service::named("nginx_mail")
};

static AUTH_FAILURE: Rule = Rule::new("nginx_mail_auth_failure", 4, "nginx_mail");

/// The auth server words its refusals itself. Others, such as of a login without TLS, are no guesses.
const WRONG_PASSWORD: [&str; 6] = ["invalid", "incorrect", "wrong", "password", "authentication fail", "login fail"];
const NOT_CHECKED: [&str; 6] = ["temporar", "try again", "unavailable", "internal", "tls", "limit"];

/// The connection's number, and the rest of the line.
pub fn past_connection(text: &[u8]) -> Option<(u32, &[u8])> {
    let (_level, rest) = text.after("[")?.span(|byte| byte.is_ascii_lowercase());
    let (_thread, rest) = rest.after("] ")?.number()?.1.after("#")?.number()?;
    let (connection, rest) = rest.after(": *")?.number()?;
    Some((connection, rest.after(" ")?))
}

/// The message, the client, and what follows `login: "`. Only that is the client's text.
pub fn parts(text: &[u8]) -> Option<(&[u8], IpAddr, &[u8])> {
    let (message, rest) = text.cut(", client: ")?;
    let (address, rest) = rest.until(b", ");
    Some((message, parse_ip(address)?, rest.cut(", login: \"").map_or(&[], |(_, name)| name)))
}

fn parse(text: &[u8]) -> Option<Finding<'_>> {
    let (message, ip, name) = parts(past_connection(text)?.1)?;
    let name = name.cut_at_last(b'"').map_or(name, |(name, _)| name);
    // The backend sees the proxy's address, so no other line tells of the same guess.
    let attempt = Attempt { scope: b"nginx", ..Attempt::new(ip, name) };
    if message.begins("client logged in") {
        return Some(Finding::Login(attempt));
    }
    let refusal = message.after("client login failed: \"")?.before("\" while in http auth state")?;
    let refusal = String::from_utf8_lossy(refusal).to_ascii_lowercase();
    let says = |words: &[&str]| words.iter().any(|word| refusal.contains(word));
    Some(match (says(&WRONG_PASSWORD), says(&NOT_CHECKED)) {
        (true, false) => Finding::Guess(Guess::one(&AUTH_FAILURE, attempt, Witness::Server)),
        _ if says(&["internal", "unavailable"]) => Finding::Outage(Fault::Logged(attempt)),
        _ => Finding::Ordinary,
    })
}
