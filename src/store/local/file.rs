//! The state file as a file: claiming its directory, opening it, and noticing what befalls it.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fmt, io};

use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags};

use crate::time::Timestamp;

const NAME: &str = "state.db";
const VERSION: i64 = 1;
const MAGIC: &[u8; 16] = b"SQLite format 3\0";
/// Short, because `why` waits behind a write; the write is tried again anyway.
const BUSY_TIMEOUT: Duration = Duration::from_millis(200);

#[derive(Debug)]
pub enum Trouble {
    /// Written by a later release.
    Newer(i64),
    Corrupt(String),
    /// Out of reach until the administrator steps in.
    Forbidden(String),
    /// Locked, or the disk is full.
    Passing(String),
}

impl fmt::Display for Trouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Newer(version) => write!(
                f,
                "its schema version {version} is newer than the {VERSION} that this release knows; \
                 upgrade fail2ban-proxy, or move the file away to start empty"
            ),
            Self::Forbidden(text) => {
                write!(f, "{text}; give the daemon's user the right to write it, or change state_dir")
            }
            Self::Corrupt(text) | Self::Passing(text) => f.write_str(text),
        }
    }
}

impl From<rusqlite::Error> for Trouble {
    fn from(error: rusqlite::Error) -> Self {
        use rusqlite::Error::{FromSqlConversionFailure, IntegralValueOutOfRange, InvalidColumnType};
        let text = error.to_string();
        let unreadable =
            matches!(error, FromSqlConversionFailure(..) | IntegralValueOutOfRange(..) | InvalidColumnType(..));
        let misshapen = ["no such table", "no such column", "has no column"].iter().any(|mark| text.contains(mark));
        match error.sqlite_error_code() {
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => Self::Corrupt(text),
            _ if unreadable || misshapen || text.contains("unsupported file format") => Self::Corrupt(text),
            _ => Self::Passing(text),
        }
    }
}

impl From<io::Error> for Trouble {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::{IsADirectory, PermissionDenied, ReadOnlyFilesystem};
        match error.kind() {
            PermissionDenied | ReadOnlyFilesystem | IsADirectory => Self::Forbidden(error.to_string()),
            _ => Self::Passing(error.to_string()),
        }
    }
}

/// `state_dir`, locked against a second daemon. Locking the directory itself needs no disk space.
pub struct Directory {
    path: PathBuf,
    lock: File,
}

impl Directory {
    pub fn claim(path: &Path) -> Result<Self, String> {
        let shown = path.display();
        let lock = DirBuilder::new().recursive(true).mode(0o750).create(path).and_then(|()| File::open(path));
        let lock = lock.map_err(|error| {
            format!("cannot use the state directory {shown}: {error}; set state_dir to a directory this user can write")
        })?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path: std::path::absolute(path).unwrap_or_else(|_| path.into()), lock }),
            Err(TryLockError::WouldBlock) => Err(format!(
                "the state directory {shown} is locked: another fail2ban-proxy is already running there; \
                 stop it, or give this one its own state_dir"
            )),
            Err(TryLockError::Error(error)) => Err(format!("cannot lock the state directory {shown}: {error}")),
        }
    }

    pub fn state_file(&self) -> PathBuf {
        self.path.join(NAME)
    }

    fn beside(&self, suffix: &str) -> PathBuf {
        self.path.join(format!("{NAME}{suffix}"))
    }

    fn has_log(&self) -> bool {
        fs::metadata(self.beside("-wal")).is_ok_and(|log| log.len() > 0)
    }

    pub fn release(&self) {
        // Closing the descriptor releases the lock in any case.
        let _ = self.lock.unlock();
    }

    /// Makes and locks the directory again if it was removed.
    pub fn reclaim(&mut self) -> Result<(), Trouble> {
        if identity(fs::metadata(&self.path)) != identity(self.lock.metadata()) {
            *self = Self::claim(&self.path).map_err(Trouble::Passing)?;
        }
        Ok(())
    }

    /// Moves the file and its write-ahead log to an unused name, which is returned if there was a file.
    pub fn set_aside(&self, label: &str) -> io::Result<Option<PathBuf>> {
        let mut stamp = Timestamp::now().seconds();
        while self.beside(&format!(".{label}-{stamp}")).exists() {
            stamp += 1;
        }
        let suffix = format!(".{label}-{stamp}");
        let kept = self.state_file().exists().then(|| self.beside(&suffix));
        let log = self.beside("-wal");
        // The log goes first: left behind, it would be played into the next file.
        if kept.is_some() && self.has_log() {
            fs::rename(&log, self.beside(&format!("{suffix}-wal")))?;
        }
        for leftover in [log, self.beside("-shm")].iter().filter(|path| path.exists()) {
            fs::remove_file(leftover)?;
        }
        kept.iter().try_for_each(|kept| fs::rename(self.state_file(), kept))?;
        Ok(kept)
    }
}

fn identity(metadata: io::Result<fs::Metadata>) -> Option<(u64, u64)> {
    metadata.ok().map(|metadata| (metadata.dev(), metadata.ino()))
}

pub enum Condition {
    Sound,
    /// Only the write-ahead log was deleted; closing the file saves what it held.
    LogGone,
    Gone,
    Overwritten,
}

pub struct StateFile {
    pub connection: Connection,
    /// Closed after the connection, as closing any descriptor of a file drops SQLite's locks on it.
    handle: File,
    log: Option<(u64, u64)>,
}

impl StateFile {
    pub fn open(directory: &Directory) -> Result<Self, Trouble> {
        let path = directory.state_file();
        let handle = OpenOptions::new().read(true).write(true).create(true).truncate(false).mode(0o640).open(&path)?;
        let connection = Connection::open(&path)?;
        // Until the file is known to be ours and sound, closing must not fold a log into it.
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, directory.has_log())?;
        connection.busy_timeout(BUSY_TIMEOUT)?;
        connection.set_prepared_statement_cache_capacity(32);
        let is_new = is_new(&connection)?;
        connection.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 4194304;
             PRAGMA wal_autocheckpoint = 4000; PRAGMA cache_size = -2000; PRAGMA temp_store = MEMORY;",
        )?;
        if is_new {
            connection.execute_batch(concat!("BEGIN IMMEDIATE;", include_str!("schema.sql"), "COMMIT;"))?;
            connection.execute_batch("PRAGMA wal_checkpoint")?;
        }
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        Ok(Self { connection, handle, log: identity(fs::metadata(directory.beside("-wal"))) })
    }

    /// Reads the file and the log that a crash left, taking no lock and needing no disk space.
    pub fn peek(directory: &Directory) -> Result<Option<Connection>, Trouble> {
        let path = directory.state_file().to_string_lossy().replace('%', "%25").replace('?', "%3f").replace('#', "%23");
        let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI;
        let read = |option| {
            let connection = Connection::open_with_flags(format!("file:{path}?{option}"), flags)?;
            connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
            // This keeps the log's index in memory, and not in a file that others share.
            connection.execute_batch("PRAGMA locking_mode = EXCLUSIVE")?;
            Ok((!is_new(&connection)?).then_some(connection))
        };
        match directory.has_log().then(|| read("vfs=unix-none")) {
            None | Some(Err(Trouble::Passing(_))) => read("immutable=1"),
            Some(with_log) => with_log,
        }
    }

    pub fn condition(&self, directory: &Directory) -> Condition {
        let mut magic = [0; MAGIC.len()];
        let is_gone = |path: PathBuf, known: Option<_>| match fs::metadata(path) {
            Err(error) => error.kind() == io::ErrorKind::NotFound && known.is_some(),
            found => identity(found) != known,
        };
        if is_gone(directory.state_file(), identity(self.handle.metadata())) {
            Condition::Gone
        } else if self.handle.read_at(&mut magic, 0).is_ok() && magic != *MAGIC {
            Condition::Overwritten
        } else if is_gone(directory.beside("-wal"), self.log) {
            Condition::LogGone
        } else {
            Condition::Sound
        }
    }

    /// Folds the log into the file. Merely dropping it leaves both as they are.
    pub fn close(self) {
        // If this fails the log stays, and the next start reads it.
        let _ = self.connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false);
    }
}

fn is_new(connection: &Connection) -> Result<bool, Trouble> {
    let number = |query| connection.query_row(query, [], |row| row.get::<_, i64>(0));
    match number("PRAGMA user_version")? {
        VERSION => Ok(false),
        newer if newer > VERSION => Err(Trouble::Newer(newer)),
        _ if number("SELECT count(*) FROM sqlite_master")? == 0 => Ok(true),
        _ => Err(Trouble::Corrupt("it is some other program's database".into())),
    }
}
