//! Turns SIGHUP, SIGTERM and SIGINT into flags, and wakes the loop for them.

use std::io::{self, Read};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};

pub struct Signals {
    pub pipe: mio::net::UnixStream,
    reload: Arc<AtomicBool>,
    stop: Arc<AtomicBool>,
}

pub struct Received {
    pub reload: bool,
    pub stop: bool,
}

impl Signals {
    pub fn install() -> io::Result<Self> {
        let (pipe, writer) = UnixStream::pair()?;
        pipe.set_nonblocking(true)?;
        let signals = Self { pipe: mio::net::UnixStream::from_std(pipe), reload: Arc::default(), stop: Arc::default() };
        for (signal, flag) in [(SIGHUP, &signals.reload), (SIGTERM, &signals.stop), (SIGINT, &signals.stop)] {
            signal_hook::flag::register(signal, flag.clone())?;
            signal_hook::low_level::pipe::register(signal, writer.try_clone()?)?;
        }
        // A file-size limit then fails the write, as a full disk does, instead of ending us.
        signal_hook::flag::register(SIGXFSZ, Arc::default())?;
        Ok(signals)
    }

    pub fn receive(&mut self) -> Received {
        while self.pipe.read(&mut [0; 64]).is_ok_and(|bytes| bytes > 0) {}
        Received { reload: self.reload.swap(false, Ordering::SeqCst), stop: self.stop.swap(false, Ordering::SeqCst) }
    }
}
