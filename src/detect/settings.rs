//! What the operator chooses about detection.

use std::fmt;
use std::sync::Arc;

use super::PatternSet;
use crate::address::Network;

#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub builtins: Builtins,
    pub patterns: Arc<PatternSet>,
    pub trusted_proxies: Vec<Network>,
    /// Whether the proxies' access logs are read for `Observation::Response`.
    pub access_logs: bool,
}

/// One built-in detector, in the order of [`Builtins::NAMES`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Builtin {
    Dovecot,
    Postfix,
    Sogo,
    Sshd,
    Exim,
    Roundcube,
    DovecotScanner,
    PostfixUnknownRecipient,
    PostfixGreylisting,
    PostfixDns,
}

impl Builtin {
    pub fn name(self) -> &'static str {
        Builtins::NAMES[self as usize]
    }
}

/// A set of built-in detectors.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Builtins(u16);

impl Builtins {
    pub const NONE: Self = Self(0);
    pub const NAMES: &[&str] = &[
        "dovecot",
        "postfix",
        "sogo",
        "sshd",
        "exim",
        "roundcube",
        "dovecot_scanner",
        "postfix_unknown_recipient",
        "postfix_greylisting",
        "postfix_dns",
    ];

    /// This set and the named detector, or `None` if there is none of that name.
    pub fn with(self, name: &str) -> Option<Self> {
        Self::NAMES.iter().position(|known| *known == name).map(|index| Self(self.0 | 1 << index))
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        Self::NAMES.iter().enumerate().filter(move |(index, _)| self.0 >> index & 1 == 1).map(|(_, name)| *name)
    }

    pub(super) fn has(self, builtin: Builtin) -> bool {
        self.0 >> builtin as u16 & 1 == 1
    }
}

impl Default for Builtins {
    fn default() -> Self {
        Self(1 << Builtin::Dovecot as u16 | 1 << Builtin::Postfix as u16 | 1 << Builtin::Sogo as u16)
    }
}

impl fmt::Debug for Builtins {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.names()).finish()
    }
}
