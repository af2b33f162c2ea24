//! What a channel is asked to say, and its default wording.

use std::borrow::Cow;
use std::fmt::Write as _;
use std::time::Duration;

use super::{Template, Templates, Values};
use crate::address::Network;
use crate::text::printable;
use crate::time::{Span, Timestamp};

/// Bytes of a reason that are kept.
const REASON_LIMIT: usize = 500;
/// These two keep a digest within Telegram's and Discord's 4,096 characters.
pub const DIGEST_LINES: usize = 20;
const DIGEST_REASON_LIMIT: usize = 100;

const BAN: &str = "🚫 IP Ban Alert\nIP: {{.IP}}\nReason: {{.Message}}\nTime: {{.Timestamp}}\nDuration: {{.Duration}}";
const UNBAN: &str = "✅ IP Unban Alert\nIP: {{.IP}}\nReason: {{.Message}}\nTime: {{.Timestamp}}";
const NOTICE: &str = "ℹ️ Notice\nIP: {{.IP}}\nMessage: {{.Message}}\nTime: {{.Timestamp}}";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Ban,
    Unban,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ban => "ban",
            Self::Unban => "unban",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notice {
    pub kind: Kind,
    /// Meaningless when `count` is more than 1.
    pub network: Network,
    pub message: String,
    pub at: Timestamp,
    /// `None` for a permanent ban, and for an unban.
    pub duration: Option<Duration>,
    /// More than 1 for a purge.
    pub count: u64,
}

impl Notice {
    /// A copy that is fit to be queued and shown.
    pub(super) fn cleaned(&self) -> Self {
        Self { message: printable(self.message.as_bytes(), REASON_LIMIT), ..*self }
    }

    fn shown_duration(&self) -> String {
        match (self.kind, self.duration) {
            (Kind::Unban, _) => String::new(),
            (Kind::Ban, None) => "permanent".into(),
            (Kind::Ban, Some(duration)) => Span(duration).to_string(),
        }
    }

    fn headline(&self) -> String {
        let who = if self.count == 1 { self.network.to_string() } else { counted(self.count, "address", "addresses") };
        match (self.kind, self.duration) {
            (Kind::Unban, _) => format!("{who} unbanned"),
            (Kind::Ban, None) => format!("{who} banned permanently"),
            (Kind::Ban, Some(duration)) => format!("{who} banned for {}", Span(duration)),
        }
    }
}

/// Exact counts of any number of notices, and the first few in full.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Digest {
    pub bans: u64,
    pub unbans: u64,
    pub listed: Vec<Notice>,
    /// The time of the latest.
    pub at: Timestamp,
}

impl Digest {
    pub(super) fn add(&mut self, notice: &Notice) {
        match notice.kind {
            Kind::Ban => self.bans += notice.count,
            Kind::Unban => self.unbans += notice.count,
        }
        self.at = self.at.max(notice.at);
        if self.listed.len() < DIGEST_LINES {
            self.listed.push(notice.cleaned());
        }
    }

    pub(super) fn append(&mut self, later: Digest) {
        self.bans += later.bans;
        self.unbans += later.unbans;
        self.at = self.at.max(later.at);
        self.listed.extend(later.listed);
        self.listed.truncate(DIGEST_LINES);
    }

    pub fn count(&self) -> u64 {
        self.bans + self.unbans
    }

    fn headline(&self) -> String {
        let (bans, unbans) = (counted(self.bans, "ban", "bans"), counted(self.unbans, "unban", "unbans"));
        match (self.bans, self.unbans) {
            (_, 0) => bans,
            (0, _) => unbans,
            _ => format!("{bans} and {unbans}"),
        }
    }

    fn text(&self) -> String {
        let complete = self.listed.iter().map(|notice| notice.count).sum::<u64>() == self.count();
        let mut text = self.headline() + if complete { ":" } else { ", beginning with:" };
        for notice in &self.listed {
            let reason = printable(notice.message.as_bytes(), DIGEST_REASON_LIMIT);
            let _ = write!(text, "\n{}{}{reason}", notice.headline(), if reason.is_empty() { "" } else { ": " });
        }
        text
    }
}

fn counted(count: u64, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// About exactly one network.
    One(Notice),
    Many(Digest),
}

impl Message {
    /// How many bans and unbans it stands for.
    pub fn count(&self) -> u64 {
        match self {
            Self::One(_) => 1,
            Self::Many(digest) => digest.count(),
        }
    }

    /// A digest is one of unbans only when it holds no ban.
    pub fn kind(&self) -> Kind {
        match self {
            Self::One(notice) => notice.kind,
            Self::Many(digest) if digest.bans > 0 => Kind::Ban,
            Self::Many(_) => Kind::Unban,
        }
    }

    /// `192.0.2.1 banned for 5m0s`, or `12 bans and 1 unban`.
    pub fn headline(&self) -> String {
        match self {
            Self::One(notice) => notice.headline(),
            Self::Many(digest) => digest.headline(),
        }
    }

    pub fn values(&self) -> Values {
        match self {
            Self::One(notice) => Values {
                ip: notice.network.to_string(),
                message: notice.message.clone(),
                duration: notice.shown_duration(),
                at: notice.at,
            },
            Self::Many(digest) => {
                Values { ip: "several".into(), message: digest.text(), duration: String::new(), at: digest.at }
            }
        }
    }

    /// The user's template for this message, else the default.
    pub fn template<'a>(&self, templates: &'a Templates) -> Cow<'a, Template> {
        let (own, default) = match self {
            Self::One(Notice { kind: Kind::Ban, .. }) => (&templates.ban, BAN),
            Self::One(_) => (&templates.unban, UNBAN),
            Self::Many(_) => (&templates.notice, NOTICE),
        };
        own.as_ref().map_or_else(|| Cow::Owned(default.parse().unwrap_or_default()), Cow::Borrowed)
    }
}

impl From<Digest> for Message {
    fn from(mut digest: Digest) -> Self {
        let alone = digest.count() == 1;
        digest.listed.pop_if(|_| alone).map_or(Self::Many(digest), Self::One)
    }
}

#[cfg(test)]
pub(super) mod tests {
    use std::net::Ipv4Addr;

    use super::*;
    use crate::notify::Escape;

    pub fn ban(number: u32) -> Notice {
        Notice {
            kind: Kind::Ban,
            network: Network::host(Ipv4Addr::from_bits(0x0a00_0000 + number).into()),
            message: "5 failures".into(),
            at: Timestamp(0),
            duration: Some(Duration::from_secs(300)),
            count: 1,
        }
    }

    fn default_text(message: &Message) -> String {
        message.template(&Templates::default()).render(&message.values(), Escape::None)
    }

    #[test]
    fn the_default_templates_say_everything() {
        let text = default_text(&Message::One(ban(1)));
        assert!(text.starts_with("🚫 IP Ban Alert\nIP: 10.0.0.1\nReason: 5 failures\nTime: 19"), "{text}");
        assert!(text.ends_with("\nDuration: 5m0s"), "{text}");
        assert!(default_text(&Message::One(Notice { duration: None, ..ban(1) })).ends_with("Duration: permanent"));
        let text = default_text(&Message::One(Notice { kind: Kind::Unban, ..ban(1) }));
        assert!(text.starts_with("✅ IP Unban Alert\nIP: 10.0.0.1\n") && !text.contains("Duration"), "{text}");
    }

    #[test]
    fn a_purge_never_shows_its_network() {
        let mut digest = Digest::default();
        digest.add(&ban(1));
        digest.add(&Notice { kind: Kind::Unban, count: 40, message: "purge\nnow".into(), ..ban(2) });
        assert_eq!(
            digest.text(),
            "1 ban and 40 unbans:\n10.0.0.1 banned for 5m0s: 5 failures\n40 addresses unbanned: purge?now"
        );
    }

    #[test]
    fn the_longest_digest_fits_a_chat_message() {
        let mut digest = Digest::default();
        let network = "ffff:ffff:ffff:ffff:ffff:ffff:ffff:fffe/127".parse().unwrap();
        let longest =
            Notice { network, message: "x".repeat(9000), duration: Some(crate::time::LONGEST_SPAN), ..ban(0) };
        (0..1000).for_each(|_| digest.add(&longest));
        let text = default_text(&Message::Many(digest));
        assert!(text.contains("1000 bans, beginning with:") && text.len() <= 4096, "{}", text.len());
    }
}
