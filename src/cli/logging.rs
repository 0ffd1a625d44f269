//! A node's log. Lines go through a queue, and are dropped if it fills: a stalled reader must not stall an answer.

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use tracing::{Level, Metadata};
use tracing_appender::non_blocking::{NonBlocking, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::prelude::*;

use crate::node::config::{Log, LogFormat, LogLevel};

/// Dropping it gives the last lines a moment to be written.
pub(super) struct Flush(Option<WorkerGuard>);

impl Drop for Flush {
    fn drop(&mut self) {
        // The guard prints to standard output when it tires of waiting, and that may have stalled too.
        let (guard, (done, flushed)) = (self.0.take(), std::sync::mpsc::channel::<()>());
        let _ = std::thread::Builder::new().spawn(move || drop((guard, done)));
        let _ = flushed.recv_timeout(Duration::from_millis(1500));
    }
}

pub(super) fn start(log: &Log) -> Flush {
    let level = match log.level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    let (queue, guard) = NonBlockingBuilder::default().buffered_lines_limit(4096).finish(io::stderr());
    let layer =
        tracing_subscriber::fmt::layer().with_writer(Lines { queue, to_journal: is_journal() }).with_target(false);
    let layer = match log.format {
        LogFormat::Text => layer.with_ansi(io::stderr().is_terminal()).boxed(),
        LogFormat::Json => layer.json().flatten_event(true).boxed(),
    };
    // Only our own lines: libraries log what passes through them, which is numbers and positions. The filter is
    // not the layer's own, as under such a filter a library's `enabled!` check swallows the next line.
    tracing_subscriber::registry().with(layer).with(Targets::new().with_target("gmlc", level)).init();
    Flush(Some(guard))
}

/// Whether standard error is the stream that systemd says leads to its journal.
fn is_journal() -> bool {
    let own = rustix::fs::fstat(io::stderr()).map(|stat| format!("{}:{}", stat.st_dev, stat.st_ino));
    own.is_ok_and(|own| std::env::var("JOURNAL_STREAM") == Ok(own))
}

struct Lines {
    queue: NonBlocking,
    to_journal: bool,
}

/// One line, with the priority by which the journal files it.
struct Line(NonBlocking, &'static str);

impl MakeWriter<'_> for Lines {
    type Writer = Line;

    fn make_writer(&self) -> Line {
        Line(self.queue.clone(), "")
    }

    fn make_writer_for(&self, event: &Metadata<'_>) -> Line {
        let priority = match *event.level() {
            _ if !self.to_journal => "",
            Level::ERROR => "<3>",
            Level::WARN => "<4>",
            Level::INFO => "<6>",
            _ => "<7>",
        };
        Line(self.queue.clone(), priority)
    }
}

impl Write for Line {
    fn write(&mut self, text: &[u8]) -> io::Result<usize> {
        self.0.write_all(&[std::mem::take(&mut self.1).as_bytes(), text].concat()).map(|()| text.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
