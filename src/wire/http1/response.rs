//! Writes responses. No header value can end its line.

use super::Error;
use crate::wire::plain::{ShortText, push_within_line};

/// Tells a client that `expects_continue` to send its body.
pub const CONTINUE: &[u8] = b"HTTP/1.1 100 Continue\r\n\r\n";

/// What the request asks of its response. The default closes the connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Manner {
    pub keep_alive: bool,
    pub http10: bool,
    /// The request was a HEAD, so the body is left out.
    pub head_only: bool,
}

/// Writes a whole response. `Content-Length` and `Connection` are added here.
pub fn write_response(out: &mut Vec<u8>, status: u16, headers: &[(&str, &[u8])], body: &[u8], manner: Manner) {
    out.extend_from_slice(b"HTTP/1.1 ");
    out.extend_from_slice(ShortText::of_number(status.into()).as_bytes());
    out.push(b' ');
    out.extend_from_slice(reason_phrase(status).as_bytes());
    out.extend_from_slice(b"\r\n");
    for (name, value) in headers {
        write_header(out, name, value);
    }
    let may_have_body = !matches!(status, 204 | 304);
    if may_have_body {
        write_header(out, "Content-Length", ShortText::of_number(body.len() as u64).as_bytes());
    }
    out.extend_from_slice(match manner {
        Manner { keep_alive: false, .. } => b"Connection: close\r\n\r\n",
        Manner { http10: true, .. } => b"Connection: keep-alive\r\n\r\n",
        Manner { .. } => b"\r\n",
    });
    if may_have_body && !manner.head_only {
        out.extend_from_slice(body);
    }
}

/// Writes the last response of a connection, in the shape of the API's errors.
pub fn write_error(out: &mut Vec<u8>, error: Error) {
    write_failure(out, error.status, error.message, [], Manner::default());
}

/// Writes an error in the API's shape, with any further headers.
pub fn write_failure<'a>(
    out: &mut Vec<u8>,
    status: u16,
    message: &str,
    headers: impl IntoIterator<Item = (&'a str, &'a [u8])>,
    manner: Manner,
) {
    let headers: Vec<_> = [("Content-Type", &b"application/json"[..])].into_iter().chain(headers).collect();
    let body = serde_json::json!({"success": false, "message": message}).to_string() + "\n";
    write_response(out, status, &headers, body.as_bytes(), manner);
}

/// Writes one header line, with control characters in the value as spaces. The name must be our own.
pub fn write_header(out: &mut Vec<u8>, name: &str, value: &[u8]) {
    out.extend_from_slice(name.as_bytes());
    out.extend_from_slice(b": ");
    push_within_line(out, value);
    out.extend_from_slice(b"\r\n");
}

pub fn reason_phrase(status: u16) -> &'static str {
    match status {
        200 => "OK",
        204 => "No Content",
        400 => "Bad Request",
        401 => "Unauthorized",
        403 => "Forbidden",
        404 => "Not Found",
        405 => "Method Not Allowed",
        408 => "Request Timeout",
        413 => "Content Too Large",
        415 => "Unsupported Media Type",
        429 => "Too Many Requests",
        431 => "Request Header Fields Too Large",
        500 => "Internal Server Error",
        502 => "Bad Gateway",
        503 => "Service Unavailable",
        504 => "Gateway Timeout",
        505 => "HTTP Version Not Supported",
        _ => "",
    }
}
