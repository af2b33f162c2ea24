//! Sends through the Telegram Bot API's `sendMessage`.

use std::time::Duration;

use serde_json::json;

use super::clipped;
use super::http::{Endpoint, JSON};
use crate::notify::{Channel, Escape, Failure, Message, Next, Telegram, Transport};

const TEXT_LIMIT: usize = 4096;
/// A group, whose id is negative, takes 20 messages a minute.
const GROUP_SPACING: Duration = Duration::from_secs(3);

pub struct Bot {
    endpoint: Endpoint,
    settings: Telegram,
    /// Telegram refused the last message's markup, so it goes again without.
    plain: bool,
}

impl Bot {
    pub fn new(channel: &Channel, settings: &Telegram) -> Result<Self, Failure> {
        let (base, token) = (settings.base_url.expose().trim_end_matches('/'), settings.token.expose());
        let endpoint = Endpoint::new(channel, "baseUrl with botToken", &format!("{base}/bot{token}/sendMessage"))?;
        Ok(Self { endpoint, settings: settings.clone(), plain: false })
    }

    fn payload(&self, message: &Message) -> serde_json::Value {
        let (template, values) = (message.template(&self.settings.templates), message.values());
        let mut payload = json!({"chat_id": self.settings.chat, "disable_web_page_preview": true});
        let plain = template.render(&values, Escape::None);
        let short = clipped(&plain, TEXT_LIMIT);
        // Markup cannot be cut short safely. Entities count as the characters they stand for.
        if self.plain || short != plain {
            payload["text"] = short.into();
        } else {
            payload["text"] = template.render(&values, Escape::Html).into();
            payload["parse_mode"] = "HTML".into();
        }
        if let Some(thread) = self.settings.thread {
            payload["message_thread_id"] = thread.into();
        }
        payload
    }
}

impl Transport for Bot {
    fn deliver(&mut self, message: &Message) -> Result<Duration, Failure> {
        let reply = self.endpoint.send("POST", &[JSON], &self.payload(message).to_string())?;
        let was_plain = std::mem::take(&mut self.plain);
        if reply.status.is_success() && reply.json["ok"] != false {
            return Ok(if self.settings.chat.starts_with('-') { GROUP_SPACING } else { Duration::ZERO });
        }
        let (description, parameters) = (reply.json["description"].as_str(), &reply.json["parameters"]);
        let moved_to = parameters["migrate_to_chat_id"].as_i64().map(|chat| chat.to_string());
        if let Some(chat) = moved_to.filter(|chat| *chat != self.settings.chat) {
            let failure = Next::Adapted.because(format!("the group has moved; set chatId to {chat}"));
            self.settings.chat = chat;
            return Err(failure);
        }
        let next = if !was_plain && description.is_some_and(|text| text.contains("can't parse entities")) {
            self.plain = true;
            Next::Adapted
        } else {
            reply.next(parameters["retry_after"].as_f64())
        };
        Err(self.endpoint.failure(&reply, next, description))
    }
}
