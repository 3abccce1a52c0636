//! A live SQLite database arrives as a consistent snapshot, and its writer does not notice.
//!
//! Closing any descriptor of a file drops this process's locks on it. So these tests never read
//! the source's files, except through the writer's connection.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use rusqlite::Connection;

use super::flow::Flow;
use crate::service::site::Site;
use crate::support::{Lab, wait_for};

/// About 400 kB.
const FIRST_ROWS: i64 = 3000;

struct Writer(Connection);

impl Writer {
    /// In WAL mode a reader never blocks a writer, so this one fails at once if it is blocked.
    fn wal(lab: &Lab, flow: Flow) -> Self {
        Self::create(lab, flow, "wal", Duration::ZERO)
    }

    fn rollback_journal(lab: &Lab, flow: Flow) -> Self {
        Self::create(lab, flow, "delete", Duration::from_secs(60))
    }

    fn create(lab: &Lab, flow: Flow, journal_mode: &str, busy_timeout: Duration) -> Self {
        fs::create_dir_all(lab.path(flow.from)).unwrap();
        let writer = Self(Connection::open(lab.path(flow.source("log.db"))).unwrap());
        writer.0.busy_timeout(busy_timeout).unwrap();
        let setup = format!(
            "PRAGMA journal_mode = {journal_mode}; PRAGMA synchronous = off;
             PRAGMA wal_autocheckpoint = 200;
             CREATE TABLE readings(id INTEGER PRIMARY KEY, key, value);
             CREATE INDEX by_key ON readings(key);"
        );
        writer.0.execute_batch(&setup).unwrap();
        writer.add(FIRST_ROWS);
        writer
    }

    /// Commits so many rows, and returns how many there are.
    fn add(&self, rows: i64) -> i64 {
        let insert = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ?1)
                      INSERT INTO readings(key, value) SELECT randomblob(8), randomblob(100) FROM n";
        self.0.execute(insert, [rows]).expect("the writer was disturbed");
        self.0.last_insert_rowid()
    }
}

/// The number of rows in the copy, if it has arrived. It must be intact, and be all in one file.
fn rows_in_copy(lab: &Lab, flow: Flow) -> Option<i64> {
    let copy = |suffix: &str| fs::read(lab.path(flow.copy(&format!("log.db{suffix}")))).ok();
    let folder = tempfile::tempdir_in(lab.path("")).unwrap();
    fs::write(folder.path().join("log.db"), copy("")?).unwrap();
    for suffix in ["-wal", "-journal"] {
        assert_eq!(copy(suffix).unwrap_or_default().len(), 0, "bytes in the copy's {suffix}");
    }
    assert!(copy("-shm").is_none(), "the copy has a -shm file");
    let database = Connection::open(folder.path().join("log.db")).unwrap();
    let verdict = database.query_row("PRAGMA integrity_check", [], |row| row.get::<_, String>(0));
    assert_eq!(verdict.unwrap(), "ok");
    Some(database.query_row("SELECT count(*) FROM readings", [], |row| row.get(0)).unwrap())
}

#[track_caller]
fn wait_for_rows(lab: &Lab, flow: Flow, rows: i64) {
    wait_for("the last row", || rows_in_copy(lab, flow) == Some(rows));
}

/// Writes without a pause until the mirror has held two versions, and looks at it all the while.
fn mirror_while_writing(lab: &Lab, flow: Flow, writer: Writer) {
    let inode = || lab.path(flow.source("log.db")).metadata().unwrap().ino();
    let first_inode = inode();
    let _daemons = (lab.serve(), lab.start_mirror(flow.keys));
    let rows = std::thread::scope(|scope| {
        let looking = scope.spawn(|| {
            let mut versions = BTreeSet::new();
            wait_for("two versions of the database", || {
                versions.extend(rows_in_copy(lab, flow));
                versions.len() == 2
            });
        });
        while !looking.is_finished() {
            writer.add(5);
            std::thread::sleep(Duration::from_millis(5));
        }
        looking.join().unwrap();
        writer.add(1)
    });
    wait_for_rows(lab, flow, rows);
    assert_eq!(inode(), first_inode, "the writer's database was replaced");
    assert!(lab.names(flow.from).iter().all(|name| !name.contains("conflict")));
}

test_flows!(a_busy_database_in_wal_mode_is_always_intact: send, receive, two_way_in);
fn a_busy_database_in_wal_mode_is_always_intact(flow: Flow) {
    let lab = Lab::new();
    mirror_while_writing(&lab, flow, Writer::wal(&lab, flow));
}

test_flows!(a_busy_database_with_a_rollback_journal_is_always_intact: send, two_way_in);
fn a_busy_database_with_a_rollback_journal_is_always_intact(flow: Flow) {
    let lab = Lab::new();
    mirror_while_writing(&lab, flow, Writer::rollback_journal(&lab, flow));
}

test_flows!(a_run_takes_the_rows_that_are_only_in_the_wal);
fn a_run_takes_the_rows_that_are_only_in_the_wal(flow: Flow) {
    let lab = flow.lab();
    let (_server, writer) = (lab.serve(), Writer::wal(&lab, flow));
    for _ in 0..2 {
        let rows = writer.add(1);
        lab.run(flow.remote).ok();
        assert_eq!(rows_in_copy(&lab, flow), Some(rows));
    }
    // The empty file replaces any older WAL, which SQLite would apply to the new database.
    assert!(flow.is_two_way() || lab.names(flow.to) == ["log.db", "log.db-wal"]);
    assert_eq!(lab.names(flow.from), ["log.db", "log.db-shm", "log.db-wal"]);
}

#[test]
fn an_open_transaction_is_left_out_and_can_still_commit() {
    let (lab, flow) = (Lab::new(), Flow::send());
    let writer = Writer::wal(&lab, flow);
    // So small a cache spills the transaction into the WAL before it commits.
    writer.0.execute_batch("PRAGMA cache_size = 10; BEGIN").unwrap();
    let rows = writer.add(1000);
    lab.run(flow.local).ok();
    assert_eq!(rows_in_copy(&lab, flow), Some(FIRST_ROWS));
    writer.0.execute_batch("COMMIT").unwrap();
    lab.run(flow.local).ok();
    assert_eq!(rows_in_copy(&lab, flow), Some(rows));
}

test_flows!(a_row_costs_few_bytes: send, receive, two_way_out);
fn a_row_costs_few_bytes(flow: Flow) {
    let lab = Lab::new();
    let writer = Writer::wal(&lab, flow);
    let _daemons = (lab.serve(), lab.start_mirror(flow.keys));
    wait_for_rows(&lab, flow, FIRST_ROWS);
    lab.wait_for_state("in-sync");
    let before = lab.wire();
    wait_for_rows(&lab, flow, writer.add(1));
    lab.wait_for_quiet();
    let bytes = lab.wire() - before;
    assert!(bytes < 15_000, "{bytes} bytes");
}

/// Leaves in `share` a copy of the open database with its log, as a plain copy makes it.
fn copy_with_log(lab: &Lab) {
    fs::create_dir_all(lab.path("share")).unwrap();
    let mut copy = std::process::Command::new("cp");
    copy.arg("-p").args(["src/log.db", "src/log.db-wal", "share"]).current_dir(lab.path(""));
    assert!(copy.status().unwrap().success());
}

#[test]
fn a_snapshot_is_not_put_beside_an_older_log() {
    let lab = Lab::new();
    let writer = Writer::wal(&lab, Flow::send());
    copy_with_log(&lab);
    let (before, rows) = (lab.read("share/log.db"), writer.add(4000));
    lab.run("push src/log.db share/").fails(23, "log.db-wal is left from an older version");
    assert!(lab.read("share/log.db") == before);
    lab.run("push src/ share").ok();
    assert_eq!(rows_in_copy(&lab, Flow::send()), Some(rows));
}

#[test]
fn rows_in_an_excluded_log_still_arrive() {
    let lab = Lab::new();
    let writer = Writer::wal(&lab, Flow::send());
    writer.0.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)").unwrap();
    copy_with_log(&lab);
    let rows = writer.add(1);
    lab.run("push --exclude *-wal --exclude *-shm src/ share").ok();
    assert_eq!(rows_in_copy(&lab, Flow::send()), Some(rows));
}
