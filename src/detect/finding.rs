//! What a built-in detector makes of a single line, before other lines are taken into account.

use std::net::IpAddr;

use super::services::Builtin;

/// A built-in pattern, as logs and metrics name it.
#[derive(Debug, PartialEq)]
pub struct Rule {
    pub name: &'static str,
    pub severity: u8,
    /// The detector that must be on for it to count.
    pub builtin: Builtin,
}

impl Rule {
    pub const fn new(name: &'static str, severity: u8, detector: &str) -> Self {
        Self { name, severity, builtin: Builtin::named(detector) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Finding<'a> {
    /// No concern of the detector's. The operator's patterns get to see it.
    Ordinary,
    /// As `Ordinary`, and the process that wrote it is done with its last client.
    Disconnect,
    /// It looks like a failure but names no client that can be trusted.
    Unclear,
    /// Another line counts the same failure.
    Duplicate,
    /// What an opt-in detector counts, line by line.
    Offence(&'static Rule, IpAddr),
    /// Misbehaviour that counts once per connection.
    ProtocolError(&'static Rule, Attempt<'a>),
    /// A password was checked and refused.
    Guess(Guess<'a>),
    /// As `Guess`, from an SMTP server, which says the same when Dovecot could not check the password.
    SmtpFailure(Guess<'a>),
    /// One of Dovecot's password databases said no; `step` tells the database and its answer apart.
    /// With `may_lack_account` it may only mean that the account is in a later database.
    Refusal {
        guess: Guess<'a>,
        step: u64,
        may_lack_account: bool,
    },
    /// An attempt without a password, which the closing line will include in its total.
    NoGuess(Attempt<'a>),
    /// Postfix gave up waiting for Dovecot: an outage, or Dovecot's delay for a client that keeps failing.
    Timeout(Guess<'a>),
    Login(Attempt<'a>),
    /// A Dovecot proxy's backend has accepted the login.
    ProxyLogin(Attempt<'a>),
    /// The server's own fault.
    Outage(Fault<'a>),
}

/// Who tried to log in, and where.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Attempt<'a> {
    pub ip: IpAddr,
    pub account: &'a [u8],
    /// Whatever the line gives to name its connection; often nothing.
    pub session: &'a [u8],
    /// Lines of one client and one scope may tell of the same guess. Empty for all that asks Dovecot.
    pub scope: &'a [u8],
}

impl<'a> Attempt<'a> {
    pub fn new(ip: IpAddr, account: &'a [u8]) -> Self {
        Self { ip, account, session: &[], scope: &[] }
    }
}

/// Failed logins, of which other lines may tell as well.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Guess<'a> {
    pub rule: &'static Rule,
    pub attempt: Attempt<'a>,
    pub witness: Witness,
    pub count: u32,
    /// The last attempt is known to have sent the password itself, as PLAIN and LOGIN do.
    pub is_plain: bool,
}

impl<'a> Guess<'a> {
    pub fn one(rule: &'static Rule, attempt: Attempt<'a>, witness: Witness) -> Self {
        Self { rule, attempt, witness, count: 1, is_plain: false }
    }

    pub fn by_mechanism(self, mechanism: &[u8]) -> Self {
        let name = <[u8; 5]>::try_from(mechanism).map(|name| name.map(|letter| letter.to_ascii_lowercase()));
        Self { is_plain: name.is_ok_and(|name| name == *b"plain" || name == *b"login"), ..self }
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
    /// A Dovecot proxy, whose backend may log to us as well.
    Proxy,
    /// A line at the end of a connection, which only shows that there was at least one.
    Closing,
}

impl Witness {
    pub const COUNT: usize = Self::Closing as usize + 1;
}

/// Which failures a fault of the server explains.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault<'a> {
    Unspecified,
    /// An attempt that the server is yet to log as failed.
    Coming(Attempt<'a>),
    /// An attempt that the server hereby logs as the outage it was.
    Logged(Attempt<'a>),
    /// The next failure of the same process.
    Process,
    /// All of the next seconds, as the error is not logged for each client. It may name one.
    Everyone(Option<Attempt<'a>>),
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
