//! A node's own copy of a table, from which it starts, and which it gives back to a database that has lost it.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::table::{Listed, Row, Table};
use crate::host::files;

/// A line of a snapshot. Each has its own check, and the last holds a hash of the others, so that a lost one shows.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Line<R> {
    Head { revision: i64, installation: Option<i64> },
    Row(R),
    Hash(String),
}

/// The first format had no revisions for its rows, and no removed ones.
#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Version1<T> {
    Revision(i64),
    Item(T),
}

pub struct Snapshot<T> {
    pub installation: Option<i64>,
    /// Whatever could be read.
    pub table: Table<T>,
    /// What is wrong with the file, if there is one.
    pub damage: Option<String>,
}

impl<T: Listed> Snapshot<T> {
    pub fn path(folder: &Path) -> PathBuf {
        Self::path_of_format(folder, 2)
    }

    /// It blocks, for a second or more if the table is large.
    pub fn read(folder: &Path) -> Self {
        let mut snapshot = Self { installation: None, table: Table::default(), damage: None };
        let whole = match File::open(Self::path(folder)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => snapshot.read_version_1(folder),
            file => file.and_then(|file| snapshot.read_lines(file)),
        };
        snapshot.damage = match whole {
            Ok(true) => None,
            Ok(false) => Some(format!("it is damaged, and {} rows could be read", snapshot.table.rows.len())),
            Err(error) => Some(format!("it cannot be read: {error}")),
        };
        snapshot
    }

    pub fn write(folder: &Path, table: &Table<T>, installation: Option<i64>) -> io::Result<()> {
        files::replace(&Self::path(folder), |out| {
            let (mut hasher, mut text) = (blake3::Hasher::new(), Vec::new());
            for line in std::iter::once(Line::Head { revision: table.revision, installation })
                .chain(table.rows.iter().map(Line::Row))
            {
                text.clear();
                files::write_checked_line(&mut text, &line)?;
                hasher.update(&text);
                out.write_all(&text)?;
            }
            files::write_line(out, &Line::<()>::Hash(hasher.finalize().to_string()))
        })?;
        let _ = fs::remove_file(Self::path_of_format(folder, 1));
        Ok(())
    }

    fn read_lines(&mut self, file: File) -> io::Result<bool> {
        let (mut hasher, mut whole) = (blake3::Hasher::new(), false);
        for line in BufReader::with_capacity(1 << 16, file).split(b'\n') {
            let line = line?;
            whole = false;
            match files::read_checked_line(&line) {
                Some(Line::Head { revision, installation }) => {
                    (self.table.revision, self.installation) = (revision, installation)
                }
                Some(Line::Row(row)) => self.table.rows.push(row),
                Some(Line::Hash(hash)) => whole = hash == hasher.finalize().to_string(),
                None => {}
            }
            hasher.update(&line).update(b"\n");
        }
        Ok(whole)
    }

    fn read_version_1(&mut self, folder: &Path) -> io::Result<bool> {
        let table = &mut self.table;
        let unreadable = files::read_lines(&Self::path_of_format(folder, 1), |line| match line {
            Version1::Revision(revision) => (table.revision, table.estimated) = (revision, true),
            Version1::Item(item) => table.rows.push(Row::Item(table.revision, Arc::new(item))),
        })?;
        Ok(unreadable == 0)
    }

    fn path_of_format(folder: &Path, version: u8) -> PathBuf {
        folder.join(format!("{}.{version}.jsonl", T::TABLE))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::KeyPool;

    #[test]
    fn a_snapshot_comes_back_whole_and_any_damage_to_it_shows() {
        let (folder, key) = (tempfile::tempdir().unwrap(), "6135118000".parse().unwrap());
        let pool = KeyPool { psap: "OTTAWA".into(), first: key, last: key, default_key: None };
        let table =
            Table { revision: 9, rows: vec![Row::Item(7, pool.into()), Row::Removed(9, "1".into())], estimated: false };
        let read = || Snapshot::<KeyPool>::read(folder.path());
        assert_eq!(read().damage, None);
        Snapshot::write(folder.path(), &table, Some(3)).unwrap();
        assert_eq!((read().table.rows, read().installation, read().damage), (table.rows, Some(3), None));

        let path = Snapshot::<KeyPool>::path(folder.path());
        let text = fs::read_to_string(&path).unwrap();
        let cut_at_a_line = text.split_inclusive('\n').take(2).collect();
        for damaged in [String::new(), cut_at_a_line, text.replace("OTTAWA", "OTTAWB"), text.replace("item", "\0\0")] {
            fs::write(&path, &damaged).unwrap();
            assert!(read().damage.is_some(), "{damaged}");
            assert!(read().table.items().iter().all(|pool| pool.psap == "OTTAWA"), "an altered row was believed");
        }
    }
}
