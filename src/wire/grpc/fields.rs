//! Reduces header fields to the little that matters to us, and checks requests (RFC 9113, section 8).

use crate::wire::plain::{is_token_byte, parse_decimal};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Name {
    Method,
    Scheme,
    Authority,
    Path,
    Host,
    ContentType,
    ContentLength,
    Te,
    Other,
    Forbidden,
}

impl Name {
    pub fn of(name: &[u8]) -> Self {
        let is_allowed = |&byte: &u8| is_token_byte(byte) && !byte.is_ascii_uppercase();
        match name {
            b":method" => Self::Method,
            b":scheme" => Self::Scheme,
            b":authority" => Self::Authority,
            b":path" => Self::Path,
            b"host" => Self::Host,
            b"content-type" => Self::ContentType,
            b"content-length" => Self::ContentLength,
            b"te" => Self::Te,
            b"" | b"connection" | b"proxy-connection" | b"keep-alive" | b"transfer-encoding" | b"upgrade" => {
                Self::Forbidden
            }
            _ if name.iter().all(is_allowed) => Self::Other,
            _ => Self::Forbidden,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Post,
    Head,
    Connect,
    Other,
}

/// What a request is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Check,
    Health,
    Unimplemented,
    NotGrpc { head_only: bool },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    Method(Method),
    Scheme,
    /// The `digest_of_host`, here and in `Host`.
    Authority(u64),
    Path(Route),
    Host(u64),
    GrpcContent,
    ContentLength(u64),
    Other,
    Malformed,
}

impl Field {
    pub fn of(name: Name, value: &[u8]) -> Self {
        let is_blank = |byte: Option<&u8>| matches!(byte, Some(b' ' | b'\t'));
        if is_blank(value.first()) || is_blank(value.last()) || memchr::memchr3(0, b'\r', b'\n', value).is_some() {
            return Self::Malformed;
        }
        match (name, value) {
            (Name::Forbidden, _) | (Name::Method | Name::Scheme | Name::Path, b"") => Self::Malformed,
            (Name::Method, b"POST") => Self::Method(Method::Post),
            (Name::Method, b"HEAD") => Self::Method(Method::Head),
            (Name::Method, b"CONNECT") => Self::Method(Method::Connect),
            (Name::Method, _) => Self::Method(Method::Other),
            (Name::Scheme, _) => Self::Scheme,
            (Name::Authority, _) => Self::Authority(digest_of_host(value)),
            (Name::Host, _) => Self::Host(digest_of_host(value)),
            (Name::Path, b"/envoy.service.auth.v3.Authorization/Check") => Self::Path(Route::Check),
            (Name::Path, b"/grpc.health.v1.Health/Check") => Self::Path(Route::Health),
            (Name::Path, _) => Self::Path(Route::Unimplemented),
            (Name::ContentType, _) => match value.strip_prefix(b"application/grpc") {
                Some([] | [b'+' | b';', ..]) => Self::GrpcContent,
                _ => Self::Other,
            },
            (Name::ContentLength, _) => parse_decimal(value).map_or(Self::Malformed, Self::ContentLength),
            (Name::Te, _) if !value.eq_ignore_ascii_case(b"trailers") => Self::Malformed,
            (Name::Te | Name::Other, _) => Self::Other,
        }
    }
}

/// Equal for two spellings of one host. We route by neither field, so a collision does no harm.
fn digest_of_host(host: &[u8]) -> u64 {
    let host = host.strip_suffix(b":80").or(host.strip_suffix(b":443")).unwrap_or(host);
    host.iter().fold(0, |digest: u64, byte| digest.wrapping_mul(257).wrapping_add(byte.to_ascii_lowercase().into()))
}

/// The sum of one header block.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Head {
    method: Option<Method>,
    path: Option<Route>,
    has_scheme: bool,
    authority: Option<u64>,
    has_regular_field: bool,
    is_grpc: bool,
    is_malformed: bool,
    pub content_length: Option<u64>,
}

impl Head {
    pub fn add(&mut self, field: Field) {
        let is_pseudo = matches!(field, Field::Method(_) | Field::Scheme | Field::Authority(_) | Field::Path(_));
        self.is_malformed |= is_pseudo && self.has_regular_field;
        self.has_regular_field |= !is_pseudo;
        self.is_grpc |= field == Field::GrpcContent;
        self.is_malformed |= match field {
            Field::Method(method) => self.method.replace(method).is_some(),
            Field::Path(route) => self.path.replace(route).is_some(),
            Field::Scheme => std::mem::replace(&mut self.has_scheme, true),
            Field::Authority(host) => self.authority.replace(host).is_some(),
            Field::Host(host) => self.authority.is_some_and(|authority| authority != host),
            Field::ContentLength(length) => self.content_length.replace(length).is_some_and(|other| other != length),
            Field::GrpcContent | Field::Other => false,
            Field::Malformed => true,
        };
    }

    /// `None` for a malformed request.
    pub fn route(&self) -> Option<Route> {
        let not_grpc = Route::NotGrpc { head_only: self.method == Some(Method::Head) };
        match (self.method?, self.has_scheme, self.path) {
            _ if self.is_malformed => None,
            (Method::Connect, false, None) if self.authority.is_some() => Some(not_grpc),
            (Method::Post, true, Some(route)) if self.is_grpc => Some(route),
            (Method::Post | Method::Head | Method::Other, true, Some(_)) => Some(not_grpc),
            _ => None,
        }
    }

    pub fn is_valid_as_trailers(&self) -> bool {
        !self.is_malformed && !self.has_scheme && (self.method, self.path, self.authority) == (None, None, None)
    }
}
