//! What a built-in detector makes of a single line, before other lines are taken into account.

use std::net::IpAddr;

use super::settings::Builtin;

/// A built-in pattern, as logs and metrics name it.
#[derive(Debug, PartialEq)]
pub struct Rule {
    pub name: &'static str,
    pub severity: u8,
    /// The detector that must be on for it to count.
    pub builtin: Builtin,
}

impl Rule {
    pub const fn new(name: &'static str, severity: u8, builtin: Builtin) -> Self {
        Self { name, severity, builtin }
    }
}

#[derive(Debug, PartialEq)]
pub enum Finding<'a> {
    /// No concern of the detector's. The operator's patterns get to see it.
    Ordinary,
    /// It looks like a failure but names no client that can be trusted.
    Unclear,
    /// Another line counts the same failure.
    Duplicate,
    /// Misbehaviour that only this line tells of.
    Offence(&'static Rule, IpAddr),
    /// As `Offence`, unless it merely follows from failed logins that were already judged.
    Aftermath(&'static Rule, IpAddr),
    Guess(Guess<'a>),
    /// One of Dovecot's password databases said no; `step` tells the database and its answer apart.
    Refusal {
        guess: Guess<'a>,
        step: u64,
    },
    /// A failed login of Postfix, which is excused if its process has just reported an outage.
    SaslFailure {
        guess: Guess<'a>,
        nameless: bool,
    },
    Login(Attempt<'a>),
    /// Postfix lost Dovecot in mid-login: an outage, or Dovecot's delay for a client that keeps failing.
    LostLink(Attempt<'a>),
    /// The server's own fault.
    Outage(Excuse<'a>),
}

/// Who tried to log in, and where.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Attempt<'a> {
    pub ip: IpAddr,
    pub account: &'a [u8],
    /// Whatever ties the lines about one connection together. Empty for SMTP, which has nothing.
    pub session: &'a [u8],
}

/// Failed logins, of which other lines may tell as well.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Guess<'a> {
    pub rule: &'static Rule,
    pub attempt: Attempt<'a>,
    pub witness: Witness,
    pub count: u32,
}

impl<'a> Guess<'a> {
    pub fn one(rule: &'static Rule, attempt: Attempt<'a>, witness: Witness) -> Self {
        Self { rule, attempt, witness, count: 1 }
    }
}

/// The part of a service that saw a guess. No witness tells of the same guess twice.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Witness {
    /// What looked the account up: Dovecot's auth process, sshd's `Invalid user`.
    Lookup,
    /// What talked to the client.
    Server,
    /// A third party: Dovecot's policy reports, PAM.
    Helper,
    /// A closing line, which only shows that there was at least one.
    Farewell,
}

/// Which failures an outage explains.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Excuse<'a> {
    None,
    /// An attempt that the server is yet to log as failed.
    Coming(Attempt<'a>),
    /// As `Coming`, but Dovecot logs this error once a second, so it stands for other attempts too.
    UnreadableFile(Attempt<'a>),
    /// Nothing more, but it shows that the outage has reached this client.
    Stricken(IpAddr),
    /// An attempt that the server hereby logs as the outage it was.
    Logged(Attempt<'a>),
    /// The next failure of the same process.
    Process,
    /// Failures of the next seconds in which Postfix never learnt a name.
    Nameless,
}

/// What finally became of a line in the hands of the built-in detectors.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fate {
    Counted,
    /// A duplicate, a server fault, a forgery or held back: the operator's patterns must not see it.
    SetAside,
    Ordinary,
    Unclear,
    /// No detector that is on knows the program.
    Foreign,
}
