//! Calls the API of the running daemon, over its control socket.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use serde_json::Value;

use super::Error;
use crate::api::{ControlSocket, USER_HEADER};
use crate::text::percent_encode;
use crate::{config, sys};

const TIMEOUT: Duration = Duration::from_secs(130);

pub struct Client {
    socket: ControlSocket,
}

impl Client {
    pub fn new(config: Option<&Path>) -> Result<Self, Error> {
        if let Some((path, Err(error))) = config.map(|path| (path, path.metadata())) {
            return Err(format!("{}: {error}; check the path after --config", path.display()).into());
        }
        Ok(Self { socket: ControlSocket::in_directory(&config::state_dir(config)) })
    }

    pub fn is_reachable(&self) -> bool {
        UnixStream::connect(self.socket.address()).is_ok()
    }

    pub fn get(&self, target: &str) -> Result<Value, Error> {
        self.call("GET", target, &Value::Null)
    }

    pub fn call(&self, method: &str, target: &str, body: &Value) -> Result<Value, Error> {
        serde_json::from_reader(self.open(method, target, body)?).map_err(broken)
    }

    /// The body of a successful reply, to be read as it arrives. Any other reply is an error.
    pub fn open(&self, method: &str, target: &str, body: &Value) -> Result<impl BufRead + use<>, Error> {
        let stream = UnixStream::connect(self.socket.address()).map_err(|error| self.unreachable(&error))?;
        let mut reply = send(stream, method, target, body).map_err(broken)?;
        let mut head = reply.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let succeeded = head.next().is_some_and(|status| status.split(' ').nth(1) == Some("200"));
        head.for_each(drop);
        if succeeded {
            return Ok(reply);
        }
        let problem: Value = serde_json::from_reader(reply).map_err(broken)?;
        Err(text(&problem["message"]).into())
    }

    fn unreachable(&self, error: &io::Error) -> String {
        let path = self.socket.path().display();
        match error.kind() {
            ErrorKind::PermissionDenied => {
                format!("no permission to use {path}; run as root, or join the daemon's group")
            }
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => format!(
                "the daemon is not running: nothing listens on {path}\n\
                 Start it (systemctl start fail2ban-proxy), or pass the --config that it runs with."
            ),
            _ => format!("cannot reach the daemon at {path}: {error}"),
        }
    }
}

/// HTTP/1.0, so that the reply is not chunked and ends with the connection.
fn send(mut stream: UnixStream, method: &str, target: &str, body: &Value) -> io::Result<BufReader<UnixStream>> {
    let user = ["SUDO_USER", "USER"].into_iter().find_map(|name| std::env::var(name).ok());
    let user = percent_encode(user.unwrap_or_else(|| format!("uid {}", sys::user_id())).as_bytes(), b"");
    let body = if body.is_null() { String::new() } else { body.to_string() };
    let request =
        format!("{method} {target} HTTP/1.0\r\n{USER_HEADER}: {user}\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.write_all(request.as_bytes())?;
    Ok(BufReader::new(stream))
}

pub fn broken(error: impl std::fmt::Display) -> Error {
    format!("the daemon's reply broke off ({error}); see its log").into()
}

/// A value of a reply as people read it; empty for null.
pub fn text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

/// The items of a list in a reply.
pub fn items(value: &Value) -> &[Value] {
    value.as_array().map(Vec::as_slice).unwrap_or_default()
}
