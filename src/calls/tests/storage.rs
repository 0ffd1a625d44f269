//! The journal, the database and the first release's records.

use super::*;
use crate::host::files::Folder;
use crate::model::Time;
use crate::store::{CallRow, CallRows, Result as StoreResult};

const JOURNAL: &str = "calls.2.jsonl";

fn open(folder: &tempfile::TempDir, calls: &Arc<Calls>) -> Journal {
    Journal::open(Arc::new(Folder(folder.path().to_owned())), Arc::clone(calls))
}

#[derive(Default)]
struct Rows(Vec<(String, CallRow)>);

impl CallRows for Rows {
    async fn clock(&mut self) -> StoreResult<Option<Time>> {
        Ok(Some(clock::now() + Duration::from_secs(3600)))
    }

    async fn read_calls(&mut self, node: &str, others: bool, sequence: i64) -> StoreResult<Vec<CallRow>> {
        let rows = self.0.iter().filter(|(writer, row)| (writer != node) == others && row.sequence > sequence);
        Ok(rows.map(|(_, row)| row.clone()).collect())
    }

    async fn write_calls(&mut self, node: &str, rows: &[CallRow]) -> StoreResult<()> {
        self.0.retain(|(writer, old)| writer != node || rows.iter().all(|row| row.name != old.name));
        self.0.extend(rows.iter().map(|row| (node.to_owned(), row.clone())));
        Ok(())
    }
}

#[tokio::test(start_paused = true)]
async fn the_journal_brings_back_calls_reports_and_keys_but_not_what_was_forgotten() {
    let (folder, before) = (tempfile::tempdir().unwrap(), alone());
    let mut journal = open(&folder, &before);
    before.exchange().catch_up(before.now());
    before.delete(begin(&before, feed(who("6135550125", 0), EAST)).id, None);
    journal.write().await.unwrap();
    pass(100, &[&before]).await;
    let first = begin(&before, feed(who(NUMBER, 0), EAST));
    report(&before, who(NUMBER, 0), 10.0);
    report(&before, who("6135550124", 0), 20.0);
    journal.write().await.unwrap();

    let after = alone();
    open(&folder, &after);
    assert_eq!((found(&after, by_key(first.esrk)), after.pool_use()[0].free), (Ok(vec![10]), 3));
    assert_eq!(radii(&begin(&after, feed(who("6135550124", 0), EAST)).call.unwrap()), [20]);
}

#[tokio::test(start_paused = true)]
async fn a_node_with_no_sound_journal_issues_no_key_until_its_mate_has_spoken() {
    type Harm = fn(String) -> Option<String>;
    let harms: [(Harm, bool); 4] = [
        (|text| Some(text + "{\"fact\":{\"id\""), false),
        (|_| None, true),
        (|_| Some(String::new()), true),
        (|text| Some(text.replacen("keyed", "\0\0", 1)), true),
    ];
    for (harm, withheld) in harms {
        let (folder, [a, b]) = (tempfile::tempdir().unwrap(), pair());
        let mut journal = open(&folder, &a);
        sync(&a, &b);
        let first = begin(&a, feed(who(NUMBER, 0), EAST));
        sync(&a, &b);
        journal.write().await.unwrap();
        let path = folder.path().join(JOURNAL);
        let harmed = harm(std::fs::read_to_string(&path).unwrap());
        harmed.map_or_else(|| std::fs::remove_file(&path), |text| std::fs::write(&path, text)).unwrap();

        // The doubt outlasts another restart.
        open(&folder, &pair()[0]).write().await.unwrap();
        let [a, _] = pair();
        open(&folder, &a);
        assert_eq!((a.withholds_keys(), a.pool_use()[0].free), (withheld, usize::from(!withheld)));
        b.exchange().meet(None);
        b.exchange().meet(Some(Token::default()));
        sync(&a, &b);
        assert_eq!((first.esrk, begin(&a, feed(who("6135550124", 0), EAST)).esrk), (Some(key(0)), Some(key(1))));
    }
}

#[tokio::test(start_paused = true)]
async fn a_lost_journal_is_no_first_start_however_long_the_pair_was_quiet() {
    let start = |place: usize| {
        let calls = Arc::clone(&pair()[place]);
        open(&tempfile::tempdir().unwrap(), &calls);
        (RowSharing::new(Arc::clone(&calls)), calls)
    };
    let (mut rows, (mut sharing, a)) = (Rows::default(), start(0));
    for minute in 0..120 {
        sharing.exchange(&mut rows, minute == 0).await.unwrap();
        advance(Duration::from_secs(60)).await;
        let now = rows.clock().await.unwrap().unwrap();
        rows.0.retain(|(_, row)| row.expires > now);
    }
    assert!(!a.withholds_keys());
    // The mate has never run, and so has no key out. This node may have issued one that only its journal held.
    for (place, withholds) in [(1, false), (0, true)] {
        let (mut sharing, calls) = start(place);
        sharing.exchange(&mut rows, true).await.unwrap();
        assert_eq!(calls.withholds_keys(), withholds);
    }
}

#[tokio::test(start_paused = true)]
async fn the_database_alone_shares_calls_and_frees_keys_whether_the_mate_reads_it_or_is_dead() {
    for mate_reads in [true, false] {
        let ([a, b], mut rows) = (pair(), Rows::default());
        let mut sharing = [&a, &b].map(|calls| RowSharing::new(Arc::clone(calls)));
        let told = begin(&a, feed(who(NUMBER, 0), EAST));
        for second in 0..100 {
            for (calls, sharing) in [&a, &b].into_iter().zip(&mut sharing).take(1 + usize::from(mate_reads)) {
                calls.state.lock().table.unsaved.clear();
                sharing.exchange(&mut rows, second == 0).await.unwrap();
            }
            if second == 3 {
                assert_eq!(call_of(&b, by_key(told.esrk)).is_ok(), mate_reads);
                a.delete(told.id, None);
            }
            pass(1, &[&a, &b]).await;
        }
        assert_eq!(a.pool_use()[0].free, 2);
    }
}

#[tokio::test(start_paused = true)]
async fn a_key_stays_out_until_its_release_has_followed_it_into_the_database() {
    let ([a, _], mut rows) = (pair(), Rows::default());
    let (mut sharing, told) = (RowSharing::new(Arc::clone(&a)), begin(&a, feed(who(NUMBER, 0), EAST)));
    let mut share = async |seconds| {
        for second in 0..seconds {
            sharing.exchange(&mut rows, second == 0).await.unwrap();
            pass(1, &[&a]).await;
        }
    };
    share(20).await;
    a.delete(told.id, None);
    pass(200, &[&a]).await;
    assert_eq!(a.pool_use()[0].free, 1);
    share(10).await;
    assert_eq!(a.pool_use()[0].free, 2);
}

#[tokio::test(start_paused = true)]
async fn a_node_that_missed_a_release_does_not_bring_the_call_back() {
    let [a, b] = pair();
    let told = begin(&a, feed(who(NUMBER, 0), EAST));
    let stale = a.exchange().next_parcel();
    a.delete(told.id, None);
    for _ in 0..100 {
        sync(&a, &b);
        pass(1, &[&a, &b]).await;
    }
    let [_, restarted] = pair();
    restarted.exchange().receive(stale);
    assert!(is_live(&restarted, by_key(told.esrk)));
    restarted.exchange().meet(None);
    restarted.exchange().meet(Some(Token::default()));
    sync(&restarted, &a);
    assert_eq!([&a, &restarted].map(|calls| found(calls, by_key(told.esrk))), [Err("nothing"), Err("nothing")]);
}

#[tokio::test(start_paused = true)]
async fn the_first_releases_record_of_a_call_says_the_same_and_its_echo_adds_nothing() {
    let [a, b] = pair();
    begin(&a, core(who(NUMBER, 1), "mme"));
    let told = begin(&a, feed(who(NUMBER, 0), EAST));
    report(&a, who(NUMBER, 0), 10.0);
    let (records, before) =
        (a.version_1().version_1_knowledge(&by_key(told.esrk)), call_of(&a, by_key(told.esrk)).unwrap());
    for calls in [&a, &b, &b] {
        calls.version_1().receive_version_1(records.clone());
        let call = call_of(calls, by_key(told.esrk)).unwrap();
        assert_eq!(
            (call.caller.identity, &call.caller.serving, radii(&call), calls.census().calls),
            (before.caller.identity, &before.caller.serving, vec![10], 1)
        );
    }
    b.delete(told.id, None);
    a.version_1().receive_version_1(b.version_1().version_1_knowledge(&by_number(NUMBER, EAST)));
    assert!(!is_live(&a, by_key(told.esrk)));
}

#[tokio::test(start_paused = true)]
async fn a_restart_with_a_clock_two_hours_fast_ends_no_call() {
    let node = |ahead_ms: i64, boot: &str, uptime: u64| {
        let clock = crate::host::Clock::new(move || clock::now().shifted(ahead_ms));
        let machine = Machine::simulated(clock, uptime, Default::default()).booted(boot, Duration::from_secs(uptime));
        node_on("a", Half::Lower, Settings::default(), machine)
    };
    // After a reboot it takes the mate to say so.
    for boot in ["first", "second"] {
        let (folder, a, [_, b]) = (tempfile::tempdir().unwrap(), node(0, "first", 50), pair());
        let mut journal = open(&folder, &a);
        sync(&a, &b);
        let key = by_key(begin(&a, feed(who(NUMBER, 0), EAST)).esrk);
        sync(&a, &b);
        journal.write().await.unwrap();
        pass(5, &[&b]).await;

        let a = node(7_200_000, boot, 55);
        open(&folder, &a);
        assert_eq!(is_live(&a, key), boot == "first");
        for (from, to, by_ms) in [(&a, &b, -7_200_000), (&b, &a, 7_200_000)] {
            let mut parcel = from.exchange().next_parcel();
            parcel.shift(by_ms);
            to.exchange().receive(parcel);
        }
        assert!(is_live(&a, key) && is_live(&b, key), "{boot}");
    }
}

/// A fact of an unknown kind, and one that names an unknown kind of node.
fn from_a_later_release() -> [serde_json::Value; 2] {
    let (id, at) = (Token::of_text("later"), clock::now());
    let account = serde_json::json!({"serving": {"satellite": {}}});
    let events =
        [serde_json::json!({"teleported": {}}), serde_json::json!({"located": {"anchor": id, "account": account}})];
    events.map(|event| serde_json::json!({"id": id, "node": "a", "at": at, "event": event}))
}

#[tokio::test(start_paused = true)]
async fn an_unknown_fact_is_counted_and_costs_no_other_in_its_parcel() {
    let [a, b] = pair();
    let told = begin(&a, feed(who(NUMBER, 0), EAST));
    let mut parcel = serde_json::to_value(a.exchange().next_parcel()).unwrap();
    parcel["facts"].as_array_mut().unwrap().splice(1..1, from_a_later_release());
    b.exchange().receive(serde_json::from_str(&parcel.to_string()).unwrap());
    assert_eq!((is_live(&b, by_key(told.esrk)), b.census().unknown), (true, 2));
}

#[tokio::test(start_paused = true)]
async fn an_unknown_line_is_counted_and_costs_no_other_in_its_journal() {
    let (folder, before) = (tempfile::tempdir().unwrap(), alone());
    let mut journal = open(&folder, &before);
    before.exchange().catch_up(before.now());
    let told = begin(&before, feed(who(NUMBER, 0), EAST));
    journal.write().await.unwrap();
    let path = folder.path().join(JOURNAL);
    let later = from_a_later_release().map(|fact| format!("{{\"fact\":{fact}}}\n")).concat();
    std::fs::write(&path, std::fs::read_to_string(&path).unwrap() + &later + "{\"omen\":1}\n\"omen\"\n").unwrap();

    let after = alone();
    open(&folder, &after);
    assert_eq!((is_live(&after, by_key(told.esrk)), after.withholds_keys(), after.census().unknown), (true, false, 4));
}

#[tokio::test(start_paused = true)]
async fn an_unknown_row_is_counted_and_costs_no_other_in_its_table() {
    let ([a, b], mut rows) = (pair(), Rows::default());
    let told = begin(&a, feed(who(NUMBER, 0), EAST));
    RowSharing::new(a).exchange(&mut rows, true).await.unwrap();
    for fact in from_a_later_release() {
        let row = CallRow { name: "later".to_owned(), body: format!("{{\"fact\":{fact}}}"), ..rows.0[0].1.clone() };
        rows.0.insert(0, ("a".to_owned(), row));
    }
    RowSharing::new(Arc::clone(&b)).exchange(&mut rows, true).await.unwrap();
    assert_eq!((is_live(&b, by_key(told.esrk)), b.census().unknown), (true, 2));
}
