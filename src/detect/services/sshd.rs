//! OpenSSH's server. One process serves one connection, so the pid ties its lines together.

use super::{Reader, Service};
use crate::address::parse_ip;
use crate::detect::finding::{Attempt, Finding, Guess, Rule, Witness};
use crate::detect::scan::Scan;

pub const SERVICE: Service = Service {
    owns_tag: |_, program| matches!(program, b"sshd" | b"sshd-session" | b"sshd-auth"),
    reader: Reader::Lines(|author, _, _| parse(author.pid, author.text)),
    patterns: &["sshd_auth_failure"],
    ..Service::named("sshd")
};

static AUTH_FAILURE: Rule = Rule::new("sshd_auth_failure", 4, "sshd");

const CLOSINGS: &[&str] = &["Connection closed by ", "Connection reset by ", "Disconnected from ", "Disconnecting "];
/// Well below the length at which sshd cuts a name and what follows it.
const LONGEST_CLOSING: usize = 300;
const PAM_REFUSALS: &[&str] = &[
    "Authentication failure for ",
    "authentication failure for ",
    "Authentication error for ",
    "authentication error for ",
    "User not known to the underlying authentication module for ",
];
const DUPLICATES: &[&str] = &[
    "pam_unix(sshd:auth): ",
    "error: maximum authentication attempts exceeded",
    "Failed none for ",
    "input_userauth_request: invalid user ",
];

fn parse<'a>(pid: &'a [u8], text: &'a [u8]) -> Finding<'a> {
    // An empty scope is that of the mail servers.
    event(if pid.is_empty() { b"sshd" } else { pid }, text).unwrap_or(Finding::Ordinary)
}

fn event<'a>(scope: &'a [u8], text: &'a [u8]) -> Option<Finding<'a>> {
    let attempt =
        |(account, rest): (&'a [u8], &[u8])| Some(Attempt { scope, ..Attempt::new(parse_ip(rest.word().0)?, account) });
    let guess = |witness, parts: Option<(&'a [u8], &[u8])>| match parts.and_then(attempt) {
        Some(attempt) => Some(Finding::Guess(Guess::one(&AUTH_FAILURE, attempt, witness))),
        None => Some(Finding::Unclear),
    };
    // The name is client text, and nothing of the client's follows the address.
    let by_last_from = |rest: &'a [u8]| rest.cut_last(" from ");
    if text.begins_any(DUPLICATES) || (text.begins("PAM ") && text.has(" more authentication failure")) {
        Some(Finding::Duplicate)
    } else if let Some(rest) = text.after("Failed ") {
        // An honest agent offers keys that fail, and a certificate's ID follows the address.
        let (method, rest) = rest.word();
        let rest = rest.after("for ").filter(|_| method.begins_any(&["password", "keyboard-interactive"]))?;
        // SSH 1 put the client's own name after the port.
        let parts = by_last_from(rest.skip("invalid user ").skip("illegal user "));
        guess(Witness::Server, parts.filter(|_| !rest.has(" ssh1: ruser ")))
    } else if let Some(rest) = text.after("Invalid user ") {
        guess(Witness::Lookup, by_last_from(rest))
    } else if let Some(rest) = text.after("User ") {
        let parts = rest.cut(" not allowed because ")?.0.cut(" from ")?;
        guess(Witness::Lookup, Some(parts))
    } else if let Some(rest) = text.skip("error: ").after("PAM: ") {
        let rest = PAM_REFUSALS.iter().find_map(|refusal| rest.after(refusal))?;
        guess(Witness::Helper, by_last_from(rest.skip("illegal user ")))
    } else if let Some(rest) = text.after("Accepted ") {
        attempt(rest.word().1.after("for ")?.cut(" from ")?).map(Finding::Login)
    } else {
        let rest = CLOSINGS.iter().find_map(|closing| text.after(closing))?;
        let (rest, port) = (rest.after("authenticating user ").or_else(|| rest.after("invalid user "))?, " port ");
        // A long name can push the true address out of this line. A name may also hold spaces, and
        // `Disconnecting` adds a reason that may quote the client. `Invalid user` has the address then.
        if rest.len() > LONGEST_CLOSING || (text.begins("Disconnecting invalid") && rest.places_of(port).count() > 1) {
            return Some(Finding::Duplicate);
        }
        let parts = if text.begins("Disconnecting") { rest.cut(port) } else { rest.cut_last(port) };
        guess(Witness::Closing, parts.and_then(|(front, _)| front.cut_at_last(b' ')))
    }
}
