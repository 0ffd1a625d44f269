//! The schema's history. It is listed by hand, as sqlx's macro for this would compile sqlx, SQLite and tokio twice.

use sqlx::SqlStr;
use sqlx::migrate::{Migration, MigrationType, Migrator};

/// Their versions count from 1.
const ALL: [(&str, &str); 4] = [
    ("initial", include_str!("../../migrations/0001_initial.sql")),
    ("cell imports", include_str!("../../migrations/0002_cell_imports.sql")),
    ("psaps", include_str!("../../migrations/0003_psaps.sql")),
    ("opt outs", include_str!("../../migrations/0004_opt_outs.sql")),
];

pub(super) fn migrator() -> Migrator {
    let migration = |((name, sql), version): ((&'static str, &'static str), i64)| {
        Migration::new(version, name.into(), MigrationType::Simple, SqlStr::from_static(sql), false)
    };
    Migrator::with_migrations(ALL.into_iter().zip(1..).map(migration).collect())
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_file_is_listed_in_its_place() {
        let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/migrations")).unwrap();
        let mut paths = Vec::from_iter(files.map(|file| file.unwrap().path()));
        paths.sort();
        let texts = Vec::from_iter(paths.iter().map(|path| std::fs::read_to_string(path).unwrap()));
        assert_eq!(texts, super::ALL.map(|(_, sql)| sql));
    }
}
