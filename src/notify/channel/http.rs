//! One HTTP endpoint with a kept connection, and what its status codes mean for a message.

use std::io::Read;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;
use ureq::http::{HeaderMap, Request, StatusCode, Uri};
use ureq::tls::{Certificate, RootCerts, TlsConfig};

use super::{Secrets, trusted_roots};
use crate::notify::{Channel, Failure, Next};
use crate::time::Timestamp;

const REPLY_LIMIT: u64 = 64 << 10;
const BUFFER_SIZE: usize = 16 << 10;
/// The longest that a service can make us wait.
const LONGEST_WAIT: Duration = Duration::from_secs(86_400);

pub const USER_AGENT: &str = concat!(env!("CARGO_PKG_NAME"), "/", env!("CARGO_PKG_VERSION"));
pub const JSON: (&str, &str) = ("content-type", "application/json");

pub struct Endpoint {
    agent: ureq::Agent,
    uri: Uri,
    secrets: Secrets,
}

pub struct Reply {
    pub status: StatusCode,
    headers: HeaderMap,
    /// Null unless the body is JSON.
    pub json: Value,
}

impl Endpoint {
    /// `key` names the setting to blame for a bad `url`.
    pub fn new(channel: &Channel, key: &str, url: &str) -> Result<Self, Failure> {
        let uri = url.parse::<Uri>().ok().filter(|uri| matches!(uri.scheme_str(), Some("http" | "https")));
        let uri = uri.ok_or_else(|| Next::Stop.because(format!("{key} does not make an http:// or https:// URL")))?;
        let roots = if uri.scheme_str() == Some("https") { trusted_roots(channel)? } else { Vec::new() };
        let roots = roots.iter().map(|root| Certificate::from_der(root).to_owned()).collect();
        #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but is small and builds anywhere")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let tls = TlsConfig::builder()
            .unversioned_rustls_crypto_provider(provider)
            .root_certs(RootCerts::Specific(Arc::new(roots)))
            .build();
        let mut config = ureq::Agent::config_builder()
            .tls_config(tls)
            .user_agent(USER_AGENT)
            .timeout_global(Some(channel.timeout))
            .http_status_as_error(false)
            // A redirect would turn the request into a GET, or carry its secrets elsewhere.
            .max_redirects(0)
            .input_buffer_size(REPLY_LIMIT as usize)
            .output_buffer_size(BUFFER_SIZE);
        if uri.host().is_some_and(is_loopback) {
            config = config.proxy(None);
        }
        let path = uri.path_and_query().map(|path| path.as_str()).filter(|path| path.len() > 1);
        let login = uri.authority().and_then(|authority| authority.as_str().rsplit_once('@')).map(|(login, _)| login);
        let secrets = Secrets::new(path.into_iter().chain(login));
        Ok(Self { agent: config.build().into(), uri, secrets })
    }

    pub fn send(&self, method: &str, headers: &[(&str, &str)], body: &str) -> Result<Reply, Failure> {
        let request = Request::builder().method(method).uri(self.uri.clone());
        let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let request = request.body(body).map_err(|error| Next::Stop.because(self.secrets.scrub(error)))?;
        let response = self.agent.run(request).map_err(|error| Next::RETRY.because(self.secrets.scrub(error)))?;
        let (head, body) = response.into_parts();
        let mut bytes = Vec::new();
        // The status has told what became of the message, even if the body breaks off.
        let _ = body.into_reader().take(REPLY_LIMIT).read_to_end(&mut bytes);
        Ok(Reply {
            status: head.status,
            headers: head.headers,
            json: serde_json::from_slice(&bytes).unwrap_or_default(),
        })
    }

    /// The failure for a reply that is no success, with the service's own explanation if it gave one.
    pub fn failure(&self, reply: &Reply, next: Next, explanation: Option<&str>) -> Failure {
        let explanation = explanation.map(|text| format!(": {}", self.secrets.scrub(text))).unwrap_or_default();
        next.because(format!("HTTP {}{explanation}", reply.status))
    }
}

fn is_loopback(host: &str) -> bool {
    host == "localhost" || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
}

impl Reply {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok().map(str::trim)
    }

    /// What a failure calls for. `retry_after` is the wait that the body asks for, in seconds.
    pub fn next(&self, retry_after: Option<f64>) -> Next {
        if !self.status.is_server_error() && !matches!(self.status.as_u16(), 408 | 425 | 429) {
            return Next::Drop;
        }
        let in_header = self.header("retry-after").and_then(|value| seconds_until(value, Timestamp::now()));
        Next::Retry { after: wait(retry_after).max(wait(in_header)) }
    }
}

/// Reads `Retry-After`: seconds, or a date.
fn seconds_until(value: &str, now: Timestamp) -> Option<f64> {
    value.parse().ok().or_else(|| {
        let date = jiff::fmt::rfc2822::parse(value).ok()?;
        Some(Timestamp(date.timestamp().as_millisecond()).since(now).as_secs_f64())
    })
}

/// A wait that a service asked for, made sane.
pub fn wait(seconds: Option<f64>) -> Duration {
    let seconds = seconds.unwrap_or(0.0).clamp(0.0, LONGEST_WAIT.as_secs_f64());
    Duration::try_from_secs_f64(seconds).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_retry_after_gives_a_sane_wait() {
        let now = Timestamp::from_seconds(1_705_314_600);
        for (value, millis) in [
            ("2", 2000),
            ("0.25", 250),
            ("Mon, 15 Jan 2024 10:31:00 GMT", 60_000),
            ("Mon, 15 Jan 2024 10:00:00 GMT", 0),
            ("-1", 0),
            ("NaN", 0),
            ("soon", 0),
            ("1e300", 86_400_000),
        ] {
            assert_eq!(wait(seconds_until(value, now)).as_millis(), millis, "{value}");
        }
    }
}
