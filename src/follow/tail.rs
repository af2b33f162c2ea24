//! Reads what is added to one log file, through rotation, truncation and late creation.
//!
//! Only whole lines come out. The start of a line could end in half an address, and the end of one
//! could be a client's own text posing as a line.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::Arc;

use super::batch::{Batch, LINE_LIMIT, READ_SIZE};

/// How many of the last bytes are read again to see that the file is still the same.
const OVERLAP: usize = 1024;

pub struct Tail {
    pub path: PathBuf,
    pub source: Arc<str>,
    current: Option<Reader>,
    /// The file that last had the name. Its writer goes on using it until told to reopen.
    rotated: Option<Reader>,
    /// Whether a file that turns up under the name was made while we were watching.
    next_is_new: bool,
}

impl Tail {
    pub fn new(path: PathBuf) -> Self {
        Self { source: path.to_string_lossy().into(), path, current: None, rotated: None, next_is_new: false }
    }

    /// Takes up whichever file has the name now. The error says why it cannot be read, and the fix.
    pub fn reopen(&mut self) -> Result<(), String> {
        self.try_reopen().map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => {
                self.next_is_new = true;
                "the file does not exist; it is read once it appears, so check the path if it never does".to_owned()
            }
            io::ErrorKind::PermissionDenied => {
                "permission denied; add the daemon's user to the file's group (often adm) and restart".to_owned()
            }
            _ => format!("{error}; name a log file that can be read in syslog.files"),
        })
    }

    fn try_reopen(&mut self) -> io::Result<()> {
        let named = match self.path.metadata() {
            // Between the two steps of a rotation nothing has the name, and nothing is wrong.
            Err(_) if self.current.as_ref().is_some_and(|reader| !reader.is_deleted()) => return Ok(()),
            other => other?,
        };
        let is_named = |reader: &mut Reader| reader.identity == identity(&named);
        if let Some(current) = self.current.as_mut().filter(|reader| reader.identity == identity(&named)) {
            return current.fault.take().map_or(Ok(()), Err);
        }
        if let Some(back) = self.rotated.take_if(is_named) {
            self.rotated = self.current.replace(back);
            return Ok(());
        }
        if !named.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        // Should a pipe take the name just now, opening it must not wait for a writer.
        let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(&self.path)?;
        let mut reader = Reader::new(file)?;
        match &self.current {
            Some(old) if old.overlap.len() == OVERLAP && old.overlap == reader.bytes_before(old.offset)? => {
                // A copy was put in the file's place, and we have read this much of it.
                reader.skip_to(old.offset)?;
                self.current = None;
            }
            None if !self.next_is_new => reader.skip_to(reader.file.metadata()?.len())?,
            _ => {}
        }
        if let Some(old) = self.current.replace(reader) {
            self.rotated = Some(old);
        }
        self.next_is_new = true;
        Ok(())
    }

    /// Adds the next lines to `batch`, older file first. False once there is nothing more to read.
    pub fn read(&mut self, buffer: &mut Vec<u8>, batch: &mut Batch) -> bool {
        [&mut self.rotated, &mut self.current].into_iter().any(|slot| {
            let more = slot.as_mut().is_some_and(|reader| reader.read(buffer, batch));
            // Holding a deleted file open would keep its disk space in use.
            slot.take_if(|reader| !more && reader.is_deleted());
            more
        })
    }
}

fn identity(metadata: &Metadata) -> (u64, u64) {
    (metadata.dev(), metadata.ino())
}

struct Reader {
    file: File,
    identity: (u64, u64),
    offset: u64,
    /// The bytes just before `offset`.
    overlap: Vec<u8>,
    lines: Splitter,
    /// Why the last read failed.
    fault: Option<io::Error>,
}

impl Reader {
    fn new(file: File) -> io::Result<Self> {
        let identity = identity(&file.metadata()?);
        Ok(Self { file, identity, offset: 0, overlap: Vec::new(), lines: Splitter::default(), fault: None })
    }

    fn is_deleted(&self) -> bool {
        self.file.metadata().map_or(true, |metadata| metadata.nlink() == 0)
    }

    fn bytes_before(&self, offset: u64) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; offset.min(OVERLAP as u64) as usize];
        let start = offset - bytes.len() as u64;
        let count = self.file.read_at(&mut bytes, start)?;
        bytes.truncate(count);
        Ok(bytes)
    }

    fn skip_to(&mut self, offset: u64) -> io::Result<()> {
        (self.offset, self.overlap) = (offset, self.bytes_before(offset)?);
        self.lines = Splitter { start: Vec::new(), skipping: self.overlap.last().is_some_and(|last| *last != b'\n') };
        Ok(())
    }

    fn read(&mut self, buffer: &mut Vec<u8>, batch: &mut Batch) -> bool {
        buffer.resize(READ_SIZE, 0);
        let read = self.file.read_at(buffer, self.offset - self.overlap.len() as u64);
        let Ok(count) = read.map_err(|error| self.fault = Some(error)) else { return false };
        let read = buffer.get(..count).unwrap_or_default();
        // Comparing bytes also catches a file that was truncated and has grown past our place again.
        let Some(new) = read.strip_prefix(self.overlap.as_slice()) else { return self.skip_to(0).is_ok() };
        self.lines.split(new, batch);
        self.offset += new.len() as u64;
        self.overlap = read.split_at(count.saturating_sub(OVERLAP)).1.to_vec();
        !new.is_empty()
    }
}

#[derive(Default)]
struct Splitter {
    /// A line whose end has not been written yet.
    start: Vec<u8>,
    /// Whether everything up to the next newline is discarded.
    skipping: bool,
}

impl Splitter {
    fn split(&mut self, mut bytes: &[u8], batch: &mut Batch) {
        while !bytes.is_empty() {
            let end = memchr::memchr(b'\n', bytes);
            let (mut piece, rest) = bytes.split_at(end.unwrap_or(bytes.len()));
            bytes = rest.get(1..).unwrap_or_default();
            // A writer that keeps its offset through a truncation leaves a hole of zeros.
            while let ([0, after @ ..], true) = (piece, self.start.is_empty()) {
                piece = after;
            }
            if !self.skipping && self.start.len() + piece.len() > LINE_LIMIT {
                batch.oversize += 1;
                (self.start, self.skipping) = (Vec::new(), true);
            }
            if !self.skipping {
                self.start.extend_from_slice(piece);
            }
            if end.is_some() {
                let line = self.start.strip_suffix(b"\r").unwrap_or(&self.start);
                let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
                if !line.is_empty() {
                    batch.push(&[line]);
                }
                self.start.clear();
                self.skipping = false;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::follow::tests::{append, texts};

    struct Log {
        tail: Tail,
        path: PathBuf,
        aside: PathBuf,
        _directory: tempfile::TempDir,
    }

    impl Log {
        fn holding(text: Option<&str>) -> Self {
            let directory = tempfile::tempdir().unwrap();
            let [path, aside] = ["mail.log", "mail.log.1"].map(|name| directory.path().join(name));
            text.inspect(|text| append(&path, text));
            let mut tail = Tail::new(path.clone());
            assert_eq!(tail.reopen().is_ok(), text.is_some());
            Self { tail, path, aside, _directory: directory }
        }

        fn batch(&mut self) -> Batch {
            let mut batch = Batch::new(&self.tail.source);
            let _ = self.tail.reopen();
            while self.tail.read(&mut Vec::new(), &mut batch) {}
            batch
        }

        fn news(&mut self) -> String {
            texts(&self.batch()).join("|")
        }
    }

    #[test]
    fn only_whole_new_lines_come_out() {
        let mut log = Log::holding(Some("old\nuser=<"));
        append(&log.path, "forged line>\r\nnew\r\n\nrip=192.0.2.1");
        assert_eq!(log.news(), "new");
        append(&log.path, "23\n");
        assert_eq!(log.news(), "rip=192.0.2.123");
    }

    #[test]
    fn a_file_made_later_is_read_from_its_start() {
        let mut log = Log::holding(None);
        append(&log.path, "\u{feff}one\n");
        assert_eq!(log.news(), "one");
        fs::remove_file(&log.path).unwrap();
        assert_eq!(log.news(), "");
        assert!(log.tail.reopen().is_err() && log.tail.current.is_none());
        append(&log.path, "two\n");
        assert_eq!(log.news(), "two");
    }

    #[test]
    fn both_files_are_read_after_a_rename() {
        let mut log = Log::holding(Some("old\n"));
        append(&log.path, "one\n");
        fs::rename(&log.path, &log.aside).unwrap();
        assert_eq!(log.tail.reopen(), Ok(()));
        append(&log.path, "two\n");
        assert_eq!(log.news(), "one|two");
        append(&log.aside, "late\n");
        assert_eq!(log.news(), "late");
        fs::rename(&log.aside, &log.path).unwrap();
        append(&log.path, "back\n");
        assert_eq!(log.news(), "back");
        assert!(log.tail.rotated.is_none());
    }

    #[test]
    fn truncation_is_seen_even_when_the_file_has_grown_again() {
        let mut log = Log::holding(Some("a long old line\n"));
        for text in ["short", "longer than all before it"] {
            fs::write(&log.path, format!("{text}\n")).unwrap();
            assert_eq!(log.news(), text);
        }
        File::create(&log.path).unwrap().write_all_at(b"after a hole\n", 200_000).unwrap();
        assert_eq!(log.news(), "after a hole");
    }

    #[test]
    fn a_copy_put_in_place_is_not_read_twice() {
        let mut log = Log::holding(Some(&"old line\n".repeat(500)));
        append(&log.path, "one\n");
        fs::copy(&log.path, &log.aside).unwrap();
        fs::rename(&log.aside, &log.path).unwrap();
        append(&log.path, "two\n");
        assert_eq!(log.news(), "one|two");
    }

    #[test]
    fn an_oversize_line_is_counted_and_reading_goes_on() {
        let mut log = Log::holding(Some(""));
        append(&log.path, format!("{}\n{}\nnext\n", "x".repeat(3 * LINE_LIMIT), "y".repeat(LINE_LIMIT)));
        let batch = log.batch();
        assert_eq!((batch.oversize, batch.lines().map(<[u8]>::len).collect()), (1, vec![LINE_LIMIT, 4]));
    }

    #[test]
    fn a_directory_is_refused() {
        let problem = Tail::new(std::env::temp_dir()).reopen().unwrap_err();
        assert!(problem.contains("not a regular file"), "{problem}");
    }

    #[test]
    fn lines_do_not_depend_on_where_reads_end() {
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..2000 {
            let bytes: Vec<u8> = (0..random.usize(..40)).map(|_| b"ab\0\r\n\xff"[random.usize(..6)]).collect();
            let [whole, pieces] = [40, random.usize(1..5)].map(|size| {
                let (mut splitter, mut batch) = (Splitter::default(), Batch::new(&"log".into()));
                bytes.chunks(size).for_each(|chunk| splitter.split(chunk, &mut batch));
                texts(&batch)
            });
            assert_eq!(whole, pieces);
        }
    }
}
