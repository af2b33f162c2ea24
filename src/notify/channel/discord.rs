//! Sends an embed to a Discord webhook.

use std::time::Duration;

use serde_json::{Value, json};

use super::clipped;
use super::http::{Endpoint, JSON, wait};
use crate::notify::{Channel, Discord, Escape, Failure, Kind, Message, Next, Transport};

const TITLE_LIMIT: usize = 256;
const DESCRIPTION_LIMIT: usize = 4096;
const USERNAME_LIMIT: usize = 80;
const RED: u32 = 0xff_00_00;
const GREEN: u32 = 0x00_ff_00;
/// The shape that Discord asks for.
const USER_AGENT: &str = concat!("DiscordBot (", env!("CARGO_PKG_NAME"), ", ", env!("CARGO_PKG_VERSION"), ")");

pub struct Hook {
    endpoint: Endpoint,
    settings: Discord,
}

impl Hook {
    pub fn new(channel: &Channel, settings: &Discord) -> Result<Self, Failure> {
        // Without `wait`, Discord reports success even for a message that it does not store.
        let url = match settings.url.expose() {
            url if url.contains("?wait=") || url.contains("&wait=") => url.into(),
            url if url.contains('?') => format!("{url}&wait=true"),
            url => format!("{url}?wait=true"),
        };
        Ok(Self { endpoint: Endpoint::new(channel, "webhookUrl", &url)?, settings: settings.clone() })
    }

    fn payload(&self, message: &Message) -> Value {
        let values = message.values();
        let (title, color) = match (message, message.kind()) {
            (Message::One(_), Kind::Ban) => ("🚫 IP Ban Alert", RED),
            (Message::One(_), Kind::Unban) => ("✅ IP Unban Alert", GREEN),
            (Message::Many(_), Kind::Ban) => ("ℹ️ Notice", RED),
            (Message::Many(_), Kind::Unban) => ("ℹ️ Notice", GREEN),
        };
        let title = clipped(self.settings.title.as_deref().unwrap_or(title), TITLE_LIMIT);
        let mut embed = json!({"title": title, "color": color, "timestamp": values.at});
        // Discord refuses empty texts.
        if !values.message.trim().is_empty() {
            embed["description"] = clipped(&Escape::Markdown.apply(&values.message), DESCRIPTION_LIMIT).into();
        }
        if let Message::One(_) = message {
            let fields = [("IP Address", &values.ip), ("Ban Duration", &values.duration)];
            let filled = fields.into_iter().filter(|(_, value)| !value.is_empty());
            embed["fields"] =
                filled.map(|(name, value)| json!({"name": name, "value": value, "inline": true})).collect();
        }
        let mut payload = json!({"embeds": [embed], "allowed_mentions": {"parse": []}});
        if let Some(username) = &self.settings.username {
            payload["username"] = clipped(username, USERNAME_LIMIT).into();
        }
        if let Some(url) = &self.settings.avatar_url {
            payload["avatar_url"] = url.as_str().into();
        }
        payload
    }
}

impl Transport for Hook {
    fn deliver(&mut self, message: &Message) -> Result<Duration, Failure> {
        let reply =
            self.endpoint.send("POST", &[JSON, ("user-agent", USER_AGENT)], &self.payload(message).to_string())?;
        let exhausted = reply.header("x-ratelimit-remaining") == Some("0");
        let reset = reply.header("x-ratelimit-reset-after").filter(|_| exhausted).and_then(|value| value.parse().ok());
        if reply.status.is_success() {
            return Ok(wait(reset));
        }
        let next = match reply.status.as_u16() {
            // The webhook is gone or its token is wrong, and Discord blocks senders that keep trying.
            401 | 404 => Next::Stop,
            _ => reply.next(reply.json["retry_after"].as_f64().or(reset)),
        };
        Err(self.endpoint.failure(&reply, next, reply.json["message"].as_str()))
    }
}
