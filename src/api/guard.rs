//! Decides whether a request from the network may reach the API. It never judges verdict requests.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use base64::Engine as _;

use crate::address::{Network, any_contains, parse_hop};
use crate::config::Api;
use crate::metrics::Security;
use crate::wire::http1::Request;

const WINDOW: Duration = Duration::from_secs(60);
/// Beyond this many clients within a minute, new ones are refused until the oldest window ends.
const MAX_CLIENTS: usize = 4096;

#[derive(Debug, PartialEq, Eq)]
pub struct Refusal {
    pub status: u16,
    pub message: &'static str,
    pub header: Option<(&'static str, String)>,
}

fn forbidden(message: &'static str) -> Refusal {
    Refusal { status: 403, message, header: None }
}

/// A client's requests in the minute that began with its first.
struct Usage {
    since: Duration,
    requests: u32,
}

#[derive(Default)]
pub struct Guard {
    clients: HashMap<Network, Usage>,
    pruned_at: Duration,
}

impl Guard {
    /// The user's name, empty without basic auth. `now` is any clock that does not jump.
    pub fn admit(&mut self, api: &Api, request: &Request<'_>, peer: IpAddr, now: Duration) -> Result<String, Refusal> {
        if !any_contains(&api.allowed_ips, peer) {
            return Err(forbidden("this address may not use the API; add it to api.allowed_ips"));
        }
        // Before the rate limit, so that a hostile page cannot use up the administrator's share.
        check_browser(api, request)?;
        if let Some(limit) = api.requests_per_minute {
            self.count(peer, limit, now)?;
        }
        if api.users.is_empty() {
            return Ok(String::new());
        }
        authenticate(api, request).ok_or_else(|| Refusal {
            status: 401,
            message: "a user name and password are required",
            header: Some(("WWW-Authenticate", "Basic realm=\"fail2ban-proxy\", charset=\"UTF-8\"".into())),
        })
    }

    pub fn security(&self, api: &Api, now: Duration) -> Security {
        Security {
            enabled: api.enabled,
            allowed_ips_count: api.allowed_ips.len(),
            basic_auth_enabled: !api.users.is_empty(),
            rate_limiting_enabled: api.requests_per_minute.is_some(),
            active_clients: self.clients.values().filter(|usage| now < usage.since + WINDOW).count(),
            rate_limit: api.requests_per_minute.unwrap_or(0),
        }
    }

    fn count(&mut self, peer: IpAddr, limit: u32, now: Duration) -> Result<(), Refusal> {
        let too_many = |wait: Duration| Refusal {
            status: 429,
            message: "too many requests; wait, or raise api.rate_limiting.requests_per_minute",
            header: Some(("Retry-After", wait.as_secs_f64().ceil().to_string())),
        };
        if now >= self.pruned_at + Duration::from_secs(1) {
            self.clients.retain(|_, usage| now < usage.since + WINDOW);
            self.pruned_at = now;
        }
        let client = Network::new(peer, 64);
        if self.clients.len() >= MAX_CLIENTS && !self.clients.contains_key(&client) {
            return Err(too_many(WINDOW));
        }
        let usage = self.clients.entry(client).or_insert(Usage { since: now, requests: 0 });
        if now >= usage.since + WINDOW {
            *usage = Usage { since: now, requests: 0 };
        }
        usage.requests = usage.requests.saturating_add(1);
        if usage.requests > limit { Err(too_many(usage.since + WINDOW - now)) } else { Ok(()) }
    }
}

/// Refuses what a page of another site makes the administrator's browser send.
fn check_browser(api: &Api, request: &Request<'_>) -> Result<(), Refusal> {
    let is_configured = |authority: &[u8]| {
        let name = host_name(authority);
        api.allowed_hosts.iter().any(|allowed| allowed.as_bytes().eq_ignore_ascii_case(name))
    };
    // A name that we do not know may be an attacker's, rebound to our address.
    let is_ours = |host: &[u8]| {
        parse_hop(host).is_some() || host_name(host).eq_ignore_ascii_case(b"localhost") || is_configured(host)
    };
    if api.users.is_empty() && !request.headers("Host").all(is_ours) {
        return Err(forbidden("unknown Host; add the name to api.allowed_hosts, or turn on api.basic_auth"));
    }
    let is_same_origin = |origin: &[u8]| {
        let authority = origin.strip_prefix(b"http://").or_else(|| origin.strip_prefix(b"https://"));
        // A TLS proxy in front may have rewritten Host; then the browser's own word counts.
        let vouched = request.header("Sec-Fetch-Site") == Some(b"same-origin");
        authority
            .is_some_and(|ours| vouched || request.header("Host").is_some_and(|host| host.eq_ignore_ascii_case(ours)))
    };
    let follows_a_link = request.method == "GET" && request.header("Sec-Fetch-Dest") == Some(b"document");
    let other_site = request.headers("Sec-Fetch-Site").any(|site| !matches!(site, b"same-origin" | b"none"));
    if !request.headers("Origin").all(is_same_origin) || (other_site && !follows_a_link) {
        return Err(forbidden("requests from other web sites are refused"));
    }
    Ok(())
}

fn host_name(authority: &[u8]) -> &[u8] {
    let name = authority.split(|byte| *byte == b':').next().unwrap_or_default();
    name.strip_suffix(b".").unwrap_or(name)
}

fn authenticate(api: &Api, request: &Request<'_>) -> Option<String> {
    let (scheme, encoded) = request.header("Authorization")?.split_at_checked("Basic ".len())?;
    let given = base64::engine::general_purpose::STANDARD.decode(encoded.trim_ascii()).ok()?;
    // Every user is tried, so the time tells nothing of which names exist.
    let mut found = None;
    for (name, password) in &api.users {
        if is_equal_in_constant_time(&given, format!("{name}:{}", password.expose()).as_bytes()) {
            found = Some(name);
        }
    }
    found.filter(|_| scheme.eq_ignore_ascii_case(b"Basic ")).cloned()
}

/// Takes a time that depends on the length of `given` alone.
fn is_equal_in_constant_time(given: &[u8], secret: &[u8]) -> bool {
    let differences =
        given.iter().zip(secret.iter().cycle()).fold(0, |all, (a, b)| std::hint::black_box(all | (a ^ b)));
    (differences == 0) & (given.len() == secret.len())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::text::Secret;
    use crate::wire::http1::Parser;

    fn api() -> Api {
        let (allowed_ips, allowed_hosts) = (vec!["127.0.0.0/24".parse().unwrap()], vec!["mail.example.org".into()]);
        Api { enabled: true, allowed_ips, allowed_hosts, users: Vec::new(), requests_per_minute: None }
    }

    fn status(guard: &mut Guard, api: &Api, peer: &str, headers: &str, second: u64) -> u16 {
        let head = format!("POST /api/ban HTTP/1.0\n{headers}\n\n");
        let request = Parser::default().head(head.as_bytes()).unwrap().unwrap();
        guard
            .admit(api, &request, peer.parse().unwrap(), Duration::from_secs(second))
            .map_or_else(|refusal| refusal.status, |_| 200)
    }

    #[test]
    fn other_sites_and_unknown_names_are_refused() {
        for (headers, expected) in [
            ("Host: localhost:8888", 200),
            ("Host: [::1]:8888\nOrigin: http://[::1]:8888", 200),
            ("Host: Mail.Example.org\nOrigin: https://mail.example.org", 200),
            ("Host: 127.0.0.1:8888\nOrigin: https://mail.example.org\nSec-Fetch-Site: same-origin", 200),
            ("Host: rebound.example.net:8888\nOrigin: http://rebound.example.net:8888", 403),
            ("Host: localhost.example.net", 403),
            ("Host: localhost:8888\nOrigin: http://localhost:3000", 403),
            ("Host: localhost:8888\nOrigin: null", 403),
            ("Host: localhost:8888\nSec-Fetch-Site: cross-site\nSec-Fetch-Dest: document", 403),
        ] {
            assert_eq!(status(&mut Guard::default(), &api(), "127.0.0.1", headers, 0), expected, "{headers}");
        }
        assert_eq!(status(&mut Guard::default(), &api(), "127.0.1.1", "X-Forwarded-For: 127.0.0.1", 0), 403);
    }

    #[test]
    fn failed_logins_use_up_the_rate_limit_of_their_address_only() {
        let users = vec![("a".into(), Secret::new("b")), ("c".into(), Secret::new("d:e"))];
        let (api, mut guard) = (Api { users, requests_per_minute: Some(3), ..api() }, Guard::default());
        let mut login = |peer, credentials: &str, second| {
            let encoded = base64::engine::general_purpose::STANDARD.encode(credentials);
            status(&mut guard, &api, peer, &format!("Host: any.example.net\nAuthorization: basic {encoded}"), second)
        };
        assert_eq!(["a:d:e", "a:ba:b", "a:", "a:b"].map(|given| login("127.0.0.1", given, 1)), [401, 401, 401, 429]);
        assert_eq!(login("127.0.0.2", "c:d:e", 2), 200);
        assert_eq!([60, 61].map(|second| login("127.0.0.1", "a:b", second)), [429, 200]);
    }
}
