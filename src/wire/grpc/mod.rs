//! Envoy's ext_authz service and gRPC health checks, over our own cleartext HTTP/2 (RFC 9113).
//!
//! Envoy usually lets a client in when a check fails. So whatever a client can inflate (its headers,
//! its body) is read as it streams past, and a check that is cut short is still judged.

mod call;
mod check;
mod connection;
mod fields;
mod frame;
mod hpack;
mod reply;
mod streams;
#[cfg(test)]
mod tests;

/// The types that build.rs generates from proto/.
mod proto {
    include!(concat!(env!("OUT_DIR"), "/proto/mod.rs"));
}

use std::net::IpAddr;

pub use connection::Session;

/// What Envoy asks about.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Check<'a> {
    /// Envoy's TCP peer.
    pub source: Option<IpAddr>,
    /// `None` from the network filter.
    pub http: Option<HttpRequest<'a>>,
}

/// Of a very long header only the end is here, which is the part that proxies write.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct HttpRequest<'a> {
    /// With the query, not decoded.
    pub path: &'a [u8],
    /// Only the start of the path is here, so it must not earn the request an exemption.
    pub path_is_cut: bool,
    /// All `x-forwarded-for` headers, joined by commas.
    pub forwarded_for: Option<&'a [u8]>,
    /// `x-envoy-external-address`.
    pub external_address: Option<&'a [u8]>,
    /// `x-real-ip`.
    pub real_ip: Option<&'a [u8]>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Answer {
    /// The address that was judged.
    pub ip: Option<IpAddr>,
    /// The reason for a 403, which the client sees. `None` allows.
    pub denial: Option<&'static str>,
}

type Judge<'j> = &'j mut dyn FnMut(Check<'_>) -> Answer;
