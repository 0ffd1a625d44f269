//! The spool and its writer, on a real folder and a paused clock.

use std::fs;
use std::io::Write;

use tokio::time::advance;

use super::writer::Writer;
use super::*;
use crate::host::files;
use crate::model::{Asker, Class, Outcome, Protocol, QueryRecord};

struct Rig {
    audit: Audit,
    spool: Arc<Spool>,
    writer: Writer,
}

impl Rig {
    fn new(folder: &tempfile::TempDir, max_bytes: u64) -> Self {
        let audit = Audit::new("a".into(), &Metrics::default());
        let spool = audit.spool(folder.path(), max_bytes, Arc::new(Health::new("the spool", "")));
        Self { writer: Writer::new(Arc::clone(&spool)), audit, spool }
    }

    fn add(&self, class: Class, count: usize) {
        let query = QueryRecord::new(Protocol::Mlp, Some(class), Asker::default(), Outcome::LeftToMate);
        (0..count).for_each(|_| self.audit.append(Time::default(), Entry::Query(Box::new(query.clone()))));
    }

    fn write(&mut self, class: Class, count: usize) {
        self.add(class, count);
        self.writer.write(&self.audit.take());
    }

    /// How many emergencies' rows, and how many others, are shipped.
    fn ship(&self) -> [usize; 2] {
        let mut counts = [0; 2];
        while let Some(batch) = self.spool.next_batch() {
            self.spool.confirm(&batch, &[]);
            batch
                .rows
                .iter()
                .for_each(|row| counts[usize::from(serde_json::to_string(row).unwrap().contains("commercial"))] += 1);
        }
        counts
    }

    /// Lets time go by with a database that keeps everything, and gives how many files are left.
    async fn pass(&mut self, seconds: u64) -> usize {
        advance(Duration::from_secs(seconds)).await;
        self.writer.write(&[]);
        self.spool.witnesses().iter().for_each(|witness| self.spool.survived(witness));
        self.writer.write(&[]);
        fs::read_dir(&self.spool.folder).map_or(0, Iterator::count)
    }
}

#[tokio::test(start_paused = true)]
async fn rows_are_kept_for_five_minutes_in_the_database_and_can_be_sent_again() {
    let folder = tempfile::tempdir().unwrap();
    let mut rig = Rig::new(&folder, 1 << 20);
    rig.write(Class::Emergency, 3);
    assert_eq!(rig.spool.next_batch().unwrap().rows.len(), 3, "reading alone confirms nothing");
    assert_eq!((rig.ship(), rig.spool.backlog_bytes(), rig.pass(299).await), ([3, 0], 0, 1));
    rig.spool.rewind();
    assert_eq!((rig.ship(), rig.pass(299).await, rig.pass(2).await), ([3, 0], 1, 0));
}

#[tokio::test(start_paused = true)]
async fn what_a_crash_leaves_is_shipped_after_the_restart_and_damage_is_counted() {
    let folder = tempfile::tempdir().unwrap();
    Rig::new(&folder, 1 << 20).write(Class::Emergency, 3);
    files::append(&folder.path().join("audit/000000000000.1.jsonl")).unwrap().write_all(b"\0\0\n{\"at\":12").unwrap();
    let mut rig = Rig::new(&folder, 1 << 20);
    rig.write(Class::Emergency, 2);
    assert_eq!((rig.ship(), rig.audit.dropped()), ([5, 0], 2));
}

#[tokio::test(start_paused = true)]
async fn emergencies_are_the_last_to_be_dropped_and_every_loss_is_counted() {
    let folder = tempfile::tempdir().unwrap();
    let mut rig = Rig::new(&folder, 100_000);
    (0..100).for_each(|_| rig.write(Class::Commercial, 10));
    (0..10).for_each(|_| rig.write(Class::Emergency, 10));
    let [emergency, commercial] = rig.ship();
    assert_eq!((emergency, commercial as u64 + rig.audit.dropped()), (100, 1000));
    assert!((100..400).contains(&commercial), "{commercial}");
    // What has been shipped is no reason to drop what has not.
    let dropped = rig.audit.dropped();
    (0..20).for_each(|_| rig.write(Class::Commercial, 10));
    assert_eq!((rig.ship(), rig.audit.dropped()), ([0, 200], dropped));
}

#[tokio::test(start_paused = true)]
async fn with_a_failing_disk_rows_go_from_memory_and_reach_the_disk_when_it_is_back() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("audit"), "in the way").unwrap();
    let mut rig = Rig::new(&folder, 1 << 20);
    rig.write(Class::Emergency, 2);
    assert_eq!((rig.ship(), rig.spool.health.is_up()), ([2, 0], false));
    rig.write(Class::Emergency, 3);
    assert_eq!(rig.spool.unsaved(), 3);
    fs::remove_file(folder.path().join("audit")).unwrap();
    assert_eq!((rig.pass(1).await, rig.spool.health.is_up(), rig.spool.unsaved()), (1, true, 0));
    assert_eq!([rig.ship(), Rig::new(&folder, 1 << 20).ship()], [[3, 0], [5, 0]]);
}

#[tokio::test(start_paused = true)]
async fn rows_go_past_a_writer_that_has_stalled() {
    let folder = tempfile::tempdir().unwrap();
    let rig = Rig::new(&folder, 1 << 20);
    rig.add(Class::Emergency, 4);
    for expected in [0, 4] {
        rig.audit.bypass_stalled_disk(&rig.spool);
        assert_eq!(rig.ship(), [expected, 0]);
        advance(STALLED_AFTER).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_refused_row_is_set_aside_until_the_next_start() {
    let folder = tempfile::tempdir().unwrap();
    let mut rig = Rig::new(&folder, 1 << 20);
    rig.write(Class::Emergency, 3);
    rig.spool.confirm(&rig.spool.next_batch().unwrap(), &[(2, "no".to_owned())]);
    assert_eq!((rig.pass(400).await, rig.ship(), rig.spool.backlog_bytes()), (1, [0, 0], 0));
    assert_eq!(Rig::new(&folder, 1 << 20).ship(), [1, 0]);
}

#[tokio::test(start_paused = true)]
async fn an_altered_row_and_an_emptied_file_are_counted_as_lost() {
    let folder = tempfile::tempdir().unwrap();
    let mut rig = Rig::new(&folder, 1 << 20);
    rig.write(Class::Emergency, 3);
    rig.write(Class::Commercial, 2);
    let [vital, other] = ["000000000000.1.jsonl", "000000000001.other.1.jsonl"].map(|name| rig.spool.folder.join(name));
    fs::write(&vital, fs::read_to_string(&vital).unwrap().replacen(r#""at":0"#, r#""at":1"#, 1)).unwrap();
    fs::write(other, "").unwrap();
    let restarted = Rig::new(&folder, 1 << 20);
    assert_eq!((restarted.ship(), restarted.audit.dropped()), ([2, 0], 2));
}
