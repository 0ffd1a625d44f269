//! A node's log. Lines go through a queue, and are dropped if it fills: a stalled reader must not stall an answer.

use std::io::{self, IsTerminal, Write};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, Sender, SyncSender, channel, sync_channel};
use std::thread;
use std::time::Duration;

use tracing::{Level, Metadata, error};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::prelude::*;

use super::output::note;
use crate::node::config::{Log, LogFormat, LogLevel};

const QUEUED_LINES: usize = 4096;

/// Lines that were lost, and that the log has not yet owned up to.
static DROPPED: AtomicU64 = AtomicU64::new(0);

enum Queued {
    Line(Vec<u8>),
    /// Is answered once every line before it has been written.
    Marker(Sender<()>),
}

/// Dropping it gives the last lines a moment to be written.
pub(super) struct Flush(SyncSender<Queued>);

impl Drop for Flush {
    fn drop(&mut self) {
        let (queue, (marker, flushed)) = (self.0.clone(), channel());
        // The queue may be full, and never empty again.
        let _ = thread::Builder::new().spawn(move || queue.send(Queued::Marker(marker)));
        let _ = flushed.recv_timeout(Duration::from_millis(1500));
    }
}

pub(super) fn start(log: &Log) -> io::Result<Flush> {
    let level = match log.level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    let (queue, waiting) = sync_channel(QUEUED_LINES);
    thread::Builder::new().name("log".to_owned()).spawn(move || write_lines(&waiting))?;
    let flush = Flush(queue.clone());
    let layer =
        tracing_subscriber::fmt::layer().with_writer(Lines { queue, to_journal: is_journal() }).with_target(false);
    let layer = match log.format {
        LogFormat::Text => layer.with_ansi(io::stderr().is_terminal()).boxed(),
        LogFormat::Json => layer.json().flatten_event(true).boxed(),
    };
    // Only our own lines: libraries log what passes through them, which is numbers and positions. The filter is
    // not the layer's own, as under such a filter a library's `enabled!` check swallows the next line.
    tracing_subscriber::registry().with(layer).with(Targets::new().with_target("gmlc", level)).init();
    Ok(flush)
}

fn write_lines(waiting: &Receiver<Queued>) {
    for first in waiting {
        let mut is_read = false;
        for each in std::iter::once(first).chain(waiting.try_iter()) {
            match each {
                Queued::Line(line) => {
                    is_read = io::stderr().write_all(&line).is_ok();
                    DROPPED.fetch_add(u64::from(!is_read), Ordering::Relaxed);
                }
                Queued::Marker(flushed) => drop(flushed.send(())),
            }
        }
        // Only now has the queue room to say so.
        if is_read && let lines @ 1.. = DROPPED.swap(0, Ordering::Relaxed) {
            error!(lines, cause = "the log's reader fell behind", "log lines were dropped");
        }
    }
}

/// Says why the command failed. The journal files each line by its own priority.
pub(super) fn say_failure(cause: &str) {
    let priority = if is_journal() { journal_priority(Level::ERROR) } else { "" };
    note!("{priority}error: {}", cause.replace('\n', &format!("\n{priority}")));
}

fn journal_priority(level: Level) -> &'static str {
    match level {
        Level::ERROR => "<3>",
        Level::WARN => "<4>",
        Level::INFO => "<6>",
        _ => "<7>",
    }
}

/// Whether standard error is the stream that systemd says leads to its journal.
fn is_journal() -> bool {
    let own = rustix::fs::fstat(io::stderr()).map(|stat| format!("{}:{}", stat.st_dev, stat.st_ino));
    own.is_ok_and(|own| std::env::var("JOURNAL_STREAM") == Ok(own))
}

struct Lines {
    queue: SyncSender<Queued>,
    to_journal: bool,
}

/// One line, with the priority by which the journal files it.
struct Line(SyncSender<Queued>, &'static str);

impl MakeWriter<'_> for Lines {
    type Writer = Line;

    fn make_writer(&self) -> Line {
        Line(self.queue.clone(), "")
    }

    fn make_writer_for(&self, event: &Metadata<'_>) -> Line {
        Line(self.queue.clone(), if self.to_journal { journal_priority(*event.level()) } else { "" })
    }
}

impl Write for Line {
    fn write(&mut self, text: &[u8]) -> io::Result<usize> {
        let queued = self.0.try_send(Queued::Line([std::mem::take(&mut self.1).as_bytes(), text].concat()));
        DROPPED.fetch_add(u64::from(queued.is_err()), Ordering::Relaxed);
        Ok(text.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
