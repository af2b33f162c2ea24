//! The four ways of sending, and the certificates and secrets that they share.

mod discord;
mod email;
mod http;
mod telegram;
mod webhook;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use super::transport::Opened;
use super::{Channel, Failure, Next, Service};
use crate::text::printable;

const ERROR_LIMIT: usize = 300;

/// Makes no connection yet.
pub fn open(channel: &Channel) -> Opened {
    Ok(match &channel.service {
        Service::Telegram(settings) => Box::new(telegram::Bot::new(channel, settings)?),
        Service::Discord(settings) => Box::new(discord::Hook::new(channel, settings)?),
        Service::Email(settings) => Box::new(email::Mailer::new(channel, settings)?),
        Service::Webhook(settings) => Box::new(webhook::Hook::new(channel, settings)?),
    })
}

/// The channel's own authorities, else the system's.
fn trusted_roots(channel: &Channel) -> Result<Vec<CertificateDer<'static>>, Failure> {
    let Some(pem) = &channel.authorities else {
        let roots = rustls_native_certs::load_native_certs().certs;
        if roots.is_empty() {
            return Err(
                Next::RETRY.because("this system has no root certificates; install ca-certificates or set caFile")
            );
        }
        return Ok(roots);
    };
    let roots: Result<_, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    roots.map_err(|error| Next::Stop.because(format!("caFile cannot be read as PEM: {error}")))
}

/// The texts that no error may show. Libraries quote URLs, and servers echo what they were sent.
struct Secrets(Vec<String>);

impl Secrets {
    fn new(texts: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        // Shorter pieces are words such as "api", whose removal would only garble the error.
        const SHORTEST_PIECE: usize = 8;
        let mut secrets = Vec::new();
        for text in texts {
            let text = text.as_ref();
            let pieces = text.split(|c: char| !c.is_alphanumeric() && !"-_".contains(c));
            secrets.extend(pieces.filter(|piece| piece.len() >= SHORTEST_PIECE).chain([text]).map(String::from));
        }
        secrets.retain(|secret| !secret.is_empty());
        secrets.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
        Self(secrets)
    }

    fn scrub(&self, error: impl ToString) -> String {
        let error = self.0.iter().fold(error.to_string(), |error, secret| error.replace(secret, "***"));
        printable(error.as_bytes(), ERROR_LIMIT)
    }
}

/// At most `limit` characters, counted in UTF-16 units as the strictest reading of the services' limits.
fn clipped(text: &str, limit: usize) -> String {
    if text.encode_utf16().count() <= limit {
        return text.into();
    }
    let mut units = 0;
    let fits = |c: &char| {
        units += c.len_utf16();
        units < limit
    };
    text.chars().take_while(fits).chain(['…']).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_are_hidden_whole_and_in_pieces() {
        let secrets = Secrets::new(["/api/webhooks/1/s3cr3t-t0ken?key=abcdefgh", "pw", ""]);
        assert_eq!(secrets.scrub("no api at %2Fs3cr3t-t0ken\nfor abcdefgh, pw"), "no api at %2F***?for ***, ***");
    }

    #[test]
    fn clipping_counts_as_the_services_do() {
        assert_eq!(clipped("🚫🚫", 4), "🚫🚫");
        assert_eq!(clipped("🚫🚫a", 4), "🚫…");
    }
}
