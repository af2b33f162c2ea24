//! An empty database for one test, and a way to run an administrator's SQL on it.

use std::time::Duration;

use fail2ban_proxy::store::{DatabaseSettings, Driver, Settings};
use fail2ban_proxy::text::Secret;
use socket2::{Domain, Socket, Type};

type Client = Box<dyn Fn(&str) -> Vec<String> + Sync>;

pub struct Backend {
    driver: Driver,
    dsn: String,
    client: Client,
    directory: tempfile::TempDir,
    /// Bound but not listening, so it refuses connections and nobody else can have it.
    dead_port: Socket,
}

impl Backend {
    fn new(driver: Driver, dsn: String, client: Client, directory: tempfile::TempDir) -> Self {
        let dead_port = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        dead_port.bind(&std::net::SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
        Self { driver, dsn, client, directory, dead_port }
    }

    pub fn sqlite() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("fail2ban.db");
        let dsn = path.to_str().unwrap().into();
        Self::new(Driver::Sqlite, dsn, Box::new(move |statement| sqlite(&path, statement)), directory)
    }

    #[cfg(feature = "postgres")]
    pub fn postgres(name: &str) -> Self {
        fn psql(dsn: &str, statement: &str) -> Vec<String> {
            let output =
                std::process::Command::new("psql").args(["-XAtq", "-d", dsn, "-c", statement]).output().unwrap();
            assert!(output.status.success(), "{statement}: {}", String::from_utf8_lossy(&output.stderr));
            String::from_utf8(output.stdout).unwrap().lines().map(String::from).collect()
        }
        Self::on_server(Driver::Postgres, "STORE_TEST_POSTGRES", name, psql)
    }

    #[cfg(feature = "mysql")]
    pub fn mysql(name: &str) -> Self {
        fn client(dsn: &str, statement: &str) -> Vec<String> {
            let mut connection = mysql::Conn::new(format!("{dsn}?prefer_socket=false").as_str()).unwrap();
            let rows: Vec<mysql::Row> = mysql::prelude::Queryable::query(&mut connection, statement).unwrap();
            let join =
                |row: mysql::Row| row.unwrap().into_iter().map(mysql::from_value).collect::<Vec<String>>().join("|");
            rows.into_iter().map(join).collect()
        }
        Self::on_server(Driver::Mysql, "STORE_TEST_MYSQL", name, client)
    }

    #[cfg(any(feature = "postgres", feature = "mysql"))]
    fn on_server(driver: Driver, variable: &str, name: &str, client: fn(&str, &str) -> Vec<String>) -> Self {
        let admin = std::env::var(variable).unwrap_or_else(|_| panic!("set {variable} to the URL of a scratch server"));
        let name = format!("{name}_{}", fastrand::u32(..));
        client(&admin, &format!("CREATE DATABASE {name}"));
        let dsn = format!("{}/{name}", admin.rsplit_once('/').unwrap().0);
        Self::new(driver, dsn.clone(), Box::new(move |statement| client(&dsn, statement)), tempfile::tempdir().unwrap())
    }

    /// Each row, with `|` between its values.
    pub fn sql(&self, statement: &str) -> Vec<String> {
        (self.client)(statement)
    }

    pub fn settings(&self) -> Settings {
        let database = DatabaseSettings {
            driver: self.driver,
            dsn: Secret::new(&self.dsn),
            refresh_interval: Duration::from_millis(100),
            max_retries: 1,
            retry_delay: Duration::from_millis(50),
            share_bans: false,
            node_name: String::new(),
        };
        Settings { database: Some(database), ..Settings::default() }
    }

    /// With so long an interval, whatever arrives was shared and not polled.
    pub fn sharing(&self, name: &str) -> Settings {
        let refresh_interval = Duration::from_secs(3600);
        let shared = |plain| DatabaseSettings { share_bans: true, node_name: name.into(), refresh_interval, ..plain };
        Settings { database: self.settings().database.map(shared), ..Settings::default() }
    }

    /// The same settings, but the database cannot be reached.
    pub fn cut_off(&self, mut settings: Settings) -> Settings {
        let port = self.dead_port.local_addr().unwrap().as_socket().unwrap().port();
        settings.database.as_mut().unwrap().dsn = Secret::new(match self.driver {
            Driver::Sqlite => format!("{}/absent/fail2ban.db", self.directory.path().display()),
            other => format!("{}://user:hunter2@127.0.0.1:{port}/fail2ban", other.name()),
        });
        settings
    }
}

pub fn sqlite(path: &std::path::Path, statement: &str) -> Vec<String> {
    let connection = rusqlite::Connection::open(path).unwrap();
    let mut prepared = connection.prepare(statement).unwrap();
    let columns = prepared.column_count();
    let show = |value| match value {
        rusqlite::types::Value::Text(text) => text,
        rusqlite::types::Value::Integer(number) => number.to_string(),
        other => format!("{other:?}"),
    };
    let join = |row: &rusqlite::Row| Ok((0..columns).map(|at| show(row.get_unwrap(at))).collect::<Vec<_>>().join("|"));
    prepared.query_map([], join).unwrap().map(Result::unwrap).collect()
}
