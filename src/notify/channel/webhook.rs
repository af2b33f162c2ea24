//! Sends to the user's own HTTP endpoint, as our JSON payload or as a body of their making.

use std::time::Duration;

use serde_json::{Value, json};

use super::http::{Endpoint, JSON};
use crate::notify::{Body, Channel, Escape, Failure, Kind, Message, Notice, Template, Transport, Webhook};
use crate::time::Span;

pub struct Hook {
    endpoint: Endpoint,
    settings: Webhook,
}

impl Hook {
    pub fn new(channel: &Channel, settings: &Webhook) -> Result<Self, Failure> {
        Ok(Self { endpoint: Endpoint::new(channel, "url", settings.url.expose())?, settings: settings.clone() })
    }

    /// How to escape values for a template that is the whole body; `None` if it is only a field.
    fn as_body(&self, template: &Template) -> Option<Escape> {
        match self.settings.body {
            Body::Json => template.looks_like_json().then_some(Escape::Json),
            Body::Other(escape) => Some(escape),
        }
    }

    fn body(&self, message: &Message) -> String {
        let (templates, values) = (&self.settings.templates, message.values());
        let template = message.template(templates);
        let own_shape = match message.kind() {
            Kind::Ban => templates.ban.as_ref(),
            Kind::Unban => templates.unban.as_ref(),
        };
        // A receiver that needs a body of its own shape needs it for digests too.
        let mut candidates = own_shape.filter(|_| templates.notice.is_none()).into_iter().chain([&*template]);
        if let Some(body) = candidates.find_map(|template| Some(template.render(&values, self.as_body(template)?))) {
            return body;
        }
        let mut payload = match message {
            Message::One(notice) => event(notice),
            Message::Many(digest) => json!({
                "event": "digest",
                "bans": digest.bans,
                "unbans": digest.unbans,
                "count": digest.count(),
                "timestamp": digest.at,
                "events": digest.listed.iter().map(event).collect::<Value>(),
            }),
        };
        payload["text"] = template.render(&values, Escape::None).into();
        payload.to_string()
    }
}

fn event(notice: &Notice) -> Value {
    json!({
        "event": notice.kind.name(),
        "ip": (notice.count == 1).then_some(notice.network),
        "count": notice.count,
        "message": notice.message,
        "timestamp": notice.at,
        "duration": notice.duration.map(Span),
        "duration_seconds": notice.duration.map(|duration| duration.as_secs()),
    })
}

impl Transport for Hook {
    fn deliver(&mut self, message: &Message) -> Result<Duration, Failure> {
        let mut headers: Vec<_> = self.settings.headers.iter().map(|(name, value)| (&**name, value.expose())).collect();
        if !headers.iter().any(|(name, _)| name.eq_ignore_ascii_case(JSON.0)) {
            headers.push(JSON);
        }
        let reply = self.endpoint.send(self.settings.method, &headers, &self.body(message))?;
        if reply.status.is_success() {
            return Ok(Duration::ZERO);
        }
        // The reply's body stays out of the error: it may echo a header.
        Err(self.endpoint.failure(&reply, reply.next(None), None))
    }
}
