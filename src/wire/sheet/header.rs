//! Recognises a file's columns by the names that engineers give them.

use std::borrow::Cow;

use super::{FileError, Format, clean};
use crate::model::metres_in;

/// A column that a file may have.
#[derive(Clone, Copy)]
pub struct Field {
    pub name: &'static str,
    /// In lower case with letters and digits only, the most telling first.
    pub aliases: &'static [&'static str],
}

pub struct Column {
    pub place: usize,
    pub title: String,
    /// What followed the name, such as `km` or `w`.
    pub unit: Option<&'static str>,
}

pub struct Header {
    titles: Vec<String>,
    columns: Vec<(&'static str, Column)>,
}

/// What may follow a name. Longer ones come first, so that `km` is not read as `m`.
const UNITS: &[&str] = &[
    "decimaldegrees",
    "kilometres",
    "kilometers",
    "degrees",
    "decimal",
    "radians",
    "metres",
    "meters",
    "degres",
    "wgs84",
    "nad83",
    "miles",
    "west",
    "feet",
    "deg",
    "dec",
    "dms",
    "rad",
    "dd",
    "km",
    "mi",
    "ft",
    "m",
    "n",
    "e",
    "w",
];

fn normalize(title: &str) -> String {
    let plain = |c| match c {
        'à' | 'â' => 'a',
        'é' | 'è' | 'ê' => 'e',
        other => other,
    };
    title.to_lowercase().chars().map(plain).filter(char::is_ascii_alphanumeric).collect()
}

impl Field {
    /// How good a match `title` is (less is better), and its unit.
    fn rank(&self, title: &str) -> Option<(usize, Option<&'static str>)> {
        let title = normalize(title);
        let own = normalize(self.name);
        self.aliases.iter().copied().chain([own.as_str()]).enumerate().find_map(|(rank, alias)| {
            let mut rest = title.strip_prefix(alias)?;
            let mut unit = None;
            while !rest.is_empty() {
                let bare = rest.strip_prefix("in").unwrap_or(rest);
                let found = UNITS.iter().copied().find(|unit| bare.starts_with(unit))?;
                (rest, unit) = (&bare[found.len()..], Some(found));
            }
            Some((if title == own { 0 } else { rank + 1 }, unit))
        })
    }
}

impl Header {
    /// How many columns the best of `rows` names, and which row it is. A header names two at least.
    pub fn score_rows(rows: &[Vec<String>], fields: &[Field], format: &Format) -> Option<(usize, usize)> {
        let known = |title: &&String| {
            let title = clean(title);
            let named = format.columns.iter().any(|(_, wanted)| !wanted.is_empty() && same_title(wanted, title));
            named || fields.iter().any(|field| field.rank(title).is_some())
        };
        let scores = rows.iter().map(|row| row.iter().filter(known).count()).zip(0..);
        scores.filter(|&(score, _)| score >= 2).min_by_key(|&(score, place)| (std::cmp::Reverse(score), place))
    }

    pub fn new(titles: &[String], fields: &[Field], format: &Format) -> Result<Self, FileError> {
        let mut header =
            Self { titles: titles.iter().map(|title| clean(title).to_owned()).collect(), columns: Vec::new() };
        let mut settled = Vec::new();
        for (name, title) in &format.columns {
            let (field, unit) =
                fields.iter().find_map(|field| Some((field, field.rank(name)?.1))).ok_or_else(|| {
                    let names: Vec<&str> = fields.iter().map(|field| field.name).collect();
                    FileError(format!("--column {name}: no such field; the fields are {}", names.join(", ")))
                })?;
            settled.push(field.name);
            if !title.is_empty() {
                let place = header.titles.iter().position(|each| same_title(each, title));
                let place = place.ok_or_else(|| {
                    FileError(format!("--column {name}: no column is headed {title:?}; {}", header.list()))
                })?;
                let last_word =
                    title.rsplit(|c: char| !c.is_alphanumeric()).find(|word| !word.is_empty()).map(normalize);
                let stated =
                    UNITS.iter().copied().find(|&unit| Some(unit) == last_word.as_deref() && metres_in(unit).is_some());
                header.add(field, place, stated.or(unit));
            }
        }
        for field in fields.iter().filter(|field| !settled.contains(&field.name)) {
            let free = (0..header.titles.len())
                .filter(|&place| header.columns.iter().all(|(_, column)| column.place != place));
            let mut matches: Vec<_> =
                free.filter_map(|place| Some((field.rank(&header.titles[place])?, place))).collect();
            matches.sort_by_key(|&((rank, _), place)| (rank, place));
            match matches[..] {
                [((first, _), a), ((second, _), b), ..] if first == second => {
                    let (name, a, b) = (field.name, &header.titles[a], &header.titles[b]);
                    return Err(FileError(format!(
                        "columns {a:?} and {b:?} could both be {name}: choose with --column {name}=HEADER"
                    )));
                }
                [((_, unit), place), ..] => header.add(field, place, unit),
                [] => {}
            }
        }
        Ok(header)
    }

    fn add(&mut self, field: &Field, place: usize, unit: Option<&'static str>) {
        self.columns.push((field.name, Column { place, title: self.titles[place].clone(), unit }));
    }

    pub fn column(&self, field: &str) -> Option<&Column> {
        self.columns.iter().find(|(name, _)| *name == field).map(|(_, column)| column)
    }

    /// An error unless one of `fields` has a column. `otherwise` names another way to supply it.
    pub fn require(&self, fields: &[&str], otherwise: &str) -> Result<(), FileError> {
        if fields.iter().any(|field| self.column(field).is_some()) {
            return Ok(());
        }
        Err(FileError(format!(
            "no column for {}: name one with --column {}=HEADER{otherwise}; {}",
            fields.join(" or "),
            fields[0],
            self.list()
        )))
    }

    pub fn width(&self) -> usize {
        self.titles.len()
    }

    /// Files that were joined end to end have their header again in the middle.
    pub fn is_repeated_by(&self, cells: &[Cow<'_, str>]) -> bool {
        self.columns.iter().all(|(_, column)| cells.get(column.place).is_some_and(|cell| clean(cell) == column.title))
    }

    /// A note of the columns that are not read, in case one of them should have been.
    pub fn ignored(&self) -> Option<String> {
        let unused = |&(place, title): &(usize, &String)| {
            !title.is_empty() && self.columns.iter().all(|(_, column)| column.place != place)
        };
        let titles: Vec<&str> =
            self.titles.iter().enumerate().filter(unused).map(|(_, title)| title.as_str()).collect();
        (!titles.is_empty()).then(|| format!("columns not read: {}", crate::model::printable(&titles.join(", "), 2000)))
    }

    fn list(&self) -> String {
        format!("the file has {}", crate::model::printable(&self.titles.join(", "), 2000))
    }
}

fn same_title(a: &str, b: &str) -> bool {
    a.trim() == b.trim() || (normalize(a) == normalize(b) && !normalize(a).is_empty())
}
