//! The PostgreSQL driver, run on the calling thread so that every step has a time limit.

use std::error::Error as _;
use std::future::poll_fn;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::runtime::Runtime;
use tokio_postgres::config::SslMode;
use tokio_postgres::tls::MakeTlsConnect;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{AsyncMessage, Client, Config, Error, Socket};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::sql::{Connection, Result, Row, Value};
use super::{Bell, timeouts, tls};
use crate::store::DatabaseSettings;
use crate::store::dsn::{self, Server, TlsMode};

const GOODBYE: Duration = Duration::from_millis(100);

type Stream = <MakeRustlsConnect as MakeTlsConnect<Socket>>::Stream;

pub struct Postgres {
    /// Dropped first, which queues the goodbye that the session then sends.
    client: Client,
    session: Session,
}

struct Session {
    wire: Wire,
    runtime: Runtime,
}

impl Session {
    /// Keeps the connection going until `ready` has a result, or gives `None` after `limit`.
    fn drive<T>(&mut self, limit: Duration, mut ready: impl FnMut(&mut Wire, &mut Context) -> Poll<T>) -> Option<T> {
        let result = poll_fn(|context| {
            self.wire.pump(context);
            ready(&mut self.wire, context)
        });
        self.runtime.block_on(async { tokio::time::timeout(limit, result).await.ok() })
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.drive(GOODBYE, |wire, _| if wire.ended.is_some() { Poll::Ready(()) } else { Poll::Pending });
    }
}

struct Wire {
    connection: tokio_postgres::Connection<Socket, Stream>,
    notified: bool,
    /// Why the connection ended.
    ended: Option<String>,
}

impl Wire {
    fn pump(&mut self, context: &mut Context) {
        while self.ended.is_none() {
            match self.connection.poll_message(context) {
                Poll::Ready(Some(Ok(message))) => self.notified |= matches!(message, AsyncMessage::Notification(_)),
                Poll::Ready(Some(Err(error))) => self.ended = Some(describe(&error)),
                Poll::Ready(None) => self.ended = Some("the server closed the connection".into()),
                Poll::Pending => return,
            }
        }
    }
}

impl Postgres {
    pub fn connect(settings: &DatabaseSettings) -> Result<Self> {
        let server = dsn::postgres(settings.dsn.expose())?;
        let per_host = server.connect_timeout.unwrap_or(timeouts::CONNECT);
        let mut config = config(&server)?;
        config.connect_timeout(per_host);
        let tls = MakeRustlsConnect::new(tls::client_config(&server)?);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|error| error.to_string())?;
        let limit = per_host.saturating_mul(server.hosts.len() as u32);
        let (client, connection) =
            match runtime.block_on(async { tokio::time::timeout(limit, config.connect(tls)).await }) {
                Ok(connected) => connected.map_err(|error| describe(&error))?,
                Err(_) => {
                    // A name look-up may still hang on the runtime's helper thread.
                    runtime.shutdown_background();
                    return Err("database connection timeout".into());
                }
            };
        let wire = Wire { connection, notified: false, ended: None };
        let mut postgres = Self { client, session: Session { wire, runtime } };
        const LIMITS: &str = "SELECT set_config('statement_timeout', ?, false),
            set_config('idle_in_transaction_session_timeout', ?, false), set_config('TimeZone', 'UTC', false)";
        let limits =
            [timeouts::STATEMENT, timeouts::IDLE_TRANSACTION].map(|span| Value::Text(span.as_millis().to_string()));
        postgres.query(LIMITS, &limits)?;
        if settings.share_bans {
            postgres.query("LISTEN fail2ban_proxy", &[])?;
        }
        Ok(postgres)
    }
}

fn config(server: &Server) -> Result<Config> {
    let quoted =
        |(key, value): &(String, String)| format!(" {key}='{}'", value.replace('\\', r"\\").replace('\'', r"\'"));
    let options: String = server.passed_on.iter().map(quoted).collect();
    let mut config: Config =
        format!("application_name=fail2ban-proxy{options}").parse().map_err(|error| describe(&error))?;
    for (host, port) in &server.hosts {
        config.host(host).port(*port);
    }
    if !server.user.is_empty() {
        config.user(&server.user);
    }
    if !server.password.expose().is_empty() {
        config.password(server.password.expose());
    }
    if !server.database.is_empty() {
        config.dbname(&server.database);
    }
    let only_sockets = server.hosts.iter().all(|(host, _)| host.starts_with('/'));
    config.keepalives_idle(Duration::from_secs(60)).ssl_mode(match server.tls {
        _ if only_sockets => SslMode::Disable,
        TlsMode::Disable => SslMode::Disable,
        TlsMode::Prefer => SslMode::Prefer,
        _ => SslMode::Require,
    });
    Ok(config)
}

fn describe(error: &Error) -> String {
    match (error.as_db_error(), error.source()) {
        (Some(refusal), _) => refusal.message().into(),
        (None, Some(source)) => format!("{error}: {source}"),
        (None, None) => error.to_string(),
    }
}

impl Connection for Postgres {
    fn query(&mut self, statement: &str, values: &[Value]) -> Result<Vec<Row>> {
        let number = |(place, piece): (usize, &str)| if place == 0 { piece.into() } else { format!("${place}{piece}") };
        let statement: String = statement.split('?').enumerate().map(number).collect();
        let values: Vec<_> = values.iter().map(to_parameter).collect();
        let mut answer = std::pin::pin!(self.client.query_typed(&statement, &values));
        let rows =
            self.session.drive(timeouts::ANSWER, |wire, context| match (answer.as_mut().poll(context), &wire.ended) {
                (Poll::Ready(Ok(rows)), _) => Poll::Ready(Ok(rows)),
                (_, Some(reason)) => Poll::Ready(Err(reason.clone())),
                (answer, None) => answer.map_err(|error| describe(&error)),
            });
        rows.ok_or("database query timeout")??.iter().map(to_row).collect()
    }

    fn wait(&mut self, bell: &Bell, limit: Duration) -> bool {
        self.session.drive(limit, |wire, context| {
            let roused = bell.poll(context.waker()) | std::mem::take(&mut wire.notified);
            if roused || wire.ended.is_some() { Poll::Ready(()) } else { Poll::Pending }
        });
        self.session.wire.ended.is_none()
    }
}

fn to_parameter(value: &Value) -> (&(dyn ToSql + Sync), Type) {
    match value {
        Value::Null => (&None::<&str>, Type::TEXT),
        Value::Integer(number) => (number, Type::INT8),
        Value::Real(number) => (number, Type::FLOAT8),
        Value::Text(text) => (text, Type::TEXT),
    }
}

fn to_row(row: &tokio_postgres::Row) -> Result<Row> {
    fn read<'a, T: tokio_postgres::types::FromSql<'a>>(
        row: &'a tokio_postgres::Row,
        place: usize,
        wrap: fn(T) -> Value,
    ) -> std::result::Result<Value, Error> {
        Ok(row.try_get::<_, Option<T>>(place)?.map_or(Value::Null, wrap))
    }
    let values = row.columns().iter().enumerate().map(|(place, column)| {
        let value = match *column.type_() {
            Type::BOOL => read(row, place, |truth: bool| Value::Integer(truth.into())),
            Type::INT2 => read(row, place, |number: i16| Value::Integer(number.into())),
            Type::INT4 => read(row, place, |number: i32| Value::Integer(number.into())),
            Type::INT8 => read(row, place, Value::Integer),
            // Through its digits, so that 1.1 stays 1.1.
            Type::FLOAT4 => read(row, place, |number: f32| Value::Text(number.to_string())),
            Type::FLOAT8 => read(row, place, Value::Real),
            Type::VOID => Ok(Value::Null),
            _ => read(row, place, Value::Text),
        };
        value.map_err(|_| format!("column {} has the unsupported type {}", column.name(), column.type_()))
    });
    values.collect::<Result<_>>().map(Row)
}
