//! SOGo's lines, one at a time. `requests` ties them together.
//!
//! SOGo prints the user name and the forwarded chain as the client sent them, newlines included.

use super::{Reader, Service};
use crate::address::parse_hop;
use crate::detect::finding::Rule;
use crate::detect::scan::Scan;
use crate::detect::stamp;

pub const SERVICE: Service = Service {
    owns_tag: |tag, _| tag.has("sogo"),
    owns_file: |_, text| past_name(text).is_some(),
    reader: Reader::SogoRequests,
    patterns: &["sogo_login_failure"],
    ..Service::named("sogo")
};

pub static LOGIN_FAILURE: Rule = Rule::new("sogo_login_failure", 3, "sogo");

#[derive(Debug, PartialEq)]
pub enum Event<'a> {
    Login(Login<'a>),
    /// The user database failed.
    Fault,
    /// The access line, which ends a request. `imitates` when it starts like a login line.
    Answer {
        chain: &'a [u8],
        status: u32,
        imitates: bool,
    },
    /// The end of a login line without its start.
    Tail,
    Other,
}

#[derive(Debug, PartialEq)]
pub struct Login<'a> {
    pub result: LoginResult,
    /// `None` when only the access line can tell the client.
    pub chain: Option<&'a [u8]>,
    pub account: &'a [u8],
    /// The line stops inside the user name, so the client writes the lines that follow.
    pub cut: bool,
    /// It ends as some login line does, so it may be the end of an earlier one.
    pub has_tail: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LoginResult {
    Good,
    Wrong,
    /// No password was guessed, but the line holds client text.
    Neither,
}

/// The pid and text of `[host ]sogod [pid]: text`.
#[inline(always)]
pub fn past_name(text: &[u8]) -> Option<(&[u8], &[u8])> {
    past_pid(text.after("sogod ").or_else(|| text.word().1.after("sogod "))?)
}

#[inline(always)]
fn past_pid(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let (pid, rest) = text.after("[")?.span(|byte| byte.is_ascii_digit());
    (!pid.is_empty()).then_some((pid, rest.after("]:")?.skip(" ")))
}

/// The worker's pid and the text, if `message` has SOGo's own header or the end of it.
pub fn past_header(message: &[u8]) -> Option<(&[u8], &[u8])> {
    let text = stamp::split(message).map_or(message, |(_, rest)| rest);
    past_name(text).or_else(|| past_pid(text))
}

/// Whether `text` can be the first line of a request that matters.
pub fn may_open(text: &[u8]) -> bool {
    matches!(text, [b'S' | b'L' | b'<' | b'[', ..])
}

pub fn parse(text: &[u8]) -> Event<'_> {
    let text = text.trim_ascii_end();
    let login = may_open(text).then(|| login(text)).flatten();
    match login {
        Some(login) if !login.cut => Event::Login(login),
        _ => match (answer(text), login) {
            (Some((chain, status)), login) => Event::Answer { chain, status, imitates: login.is_some() },
            (None, Some(login)) => Event::Login(login),
            _ if has_tail(text) => Event::Tail,
            _ if is_fault(text) => Event::Fault,
            _ => Event::Other,
        },
    }
}

/// Splits `[LEVEL] <0x1f[Class]> text` into class and text.
fn speaker(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let (_, rest) = text.skip("[ERROR] ").skip("[WARN] ").after("<")?.cut_at(b'[')?;
    let (class, rest) = rest.cut_at(b']')?;
    Some((class, rest.word().1))
}

fn login(text: &[u8]) -> Option<Login<'_>> {
    let (class, text) = speaker(text).unwrap_or((&[], text.skip("SOGoRootPage ")));
    if let Some(rest) = text.after("Login from '") {
        return web_login(rest, LoginResult::Wrong);
    }
    if let Some(rest) = text.after("successful login from '") {
        return web_login(rest, LoginResult::Good);
    }
    // The web authenticator says the same of an expired session's cookie.
    let wrong = text.after("tried wrong password for user '");
    let rest = wrong.or_else(|| text.after("got empty password for user '"))?;
    let result =
        if wrong.is_some() && class == b"SOGoDAVAuthenticator" { LoginResult::Wrong } else { LoginResult::Neither };
    let name = rest.before("'!");
    Some(Login {
        result,
        chain: None,
        account: name.unwrap_or(rest),
        cut: name.is_none(),
        has_tail: name.is_some() || has_tail(rest),
    })
}

fn web_login(text: &[u8], result: LoginResult) -> Option<Login<'_>> {
    let separator = "' for user '";
    let (chain, rest) = text.cut(separator)?;
    // `a' for user 'b, 192.0.2.1' for user 'c` is a forged chain or a forged name.
    let ends_like_chain = |at: usize| {
        let front = rest.get(..at).unwrap_or_default();
        let last_hop = memchr::memrchr2(b',', b'\'', front).and_then(|start| front.get(start..)?.after(","));
        last_hop.and_then(parse_hop).is_some()
    };
    let is_ambiguous = rest.places_of(separator).any(ends_like_chain);
    let name = web_name(rest);
    Some(Login {
        result,
        chain: (!is_ambiguous).then_some(chain),
        account: name.unwrap_or(rest),
        cut: name.is_none(),
        has_tail: name.is_some() || has_tail(rest),
    })
}

fn has_tail(text: &[u8]) -> bool {
    text.ends_with(b"'!") || web_name(text).is_some()
}

/// What precedes the closing words of a web login's line, if `text` ends with them.
fn web_name(text: &[u8]) -> Option<&[u8]> {
    let (name, tail) = text.cut_at_last(b'\'')?;
    let is_tail = tail.begins_any(&[" might not have worked", " - expire = "]);
    (is_tail && !tail.contains(&b'"')).then_some(name)
}

/// Reads `chain "METHOD target HTTP/1.1" status figures` from the right, as the chain is client text.
fn answer(text: &[u8]) -> Option<(&[u8], u32)> {
    let (request, figures) = text.cut_at_last(b'"')?;
    let (status, figures) = figures.after(" ")?.number()?;
    let (request, version) = request.cut_at_last(b' ')?;
    let (request, _target) = request.cut_at_last(b' ')?;
    let (chain, method) = request.cut_at_last(b' ')?;
    (version.begins("HTTP/") && method.begins("\"") && !figures.contains(&b'\'')).then_some((chain, status))
}

fn is_fault(text: &[u8]) -> bool {
    let Some((class, rest)) = speaker(text) else { return false };
    let is_error = text.begins("[ERROR] ");
    match class {
        b"SQLSource" | b"GCSChannelManager" => is_error,
        b"LDAPSource" => match rest.cut(" REASON:") {
            Some((_, reason)) => {
                let (reason, _client_text) = reason.cut(" INFO:").unwrap_or((reason, &[]));
                let is_down = |word| reason.has(word);
                ["Can't contact", "unavailable", "Timed out", "busy"].into_iter().any(is_down)
            }
            None => is_error,
        },
        _ => false,
    }
}
