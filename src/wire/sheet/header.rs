//! Which column feeds each field: what the user says, and otherwise what its name and its values suggest.

use std::borrow::Cow;

use super::field::{Field, Match, normalize};
use super::findings::{FileError, Findings, Format};
use super::value::{clean, filled};
use crate::model::printable;

pub struct Column {
    pub place: usize,
    pub title: String,
    /// What followed the name, such as `km` or `w`.
    pub unit: Option<&'static str>,
}

pub struct Header {
    /// Empty texts for a file that has no header.
    titles: Vec<String>,
    /// The first values of each column.
    samples: Vec<Vec<String>>,
    fields: Vec<Field>,
    columns: Vec<(&'static str, Column)>,
    /// The fields that the user has spoken for.
    settled: Vec<&'static str>,
    /// The columns that have been judged and left unread.
    passed_over: Vec<usize>,
    doubts: Vec<String>,
    notes: Vec<String>,
}

/// The place of a column that the user gives by its number.
pub(super) fn numbered(wanted: &str) -> Option<usize> {
    wanted.parse::<usize>().ok()?.checked_sub(1)
}

impl Header {
    /// How many columns the best of `rows` names, and which row it is. A header names two at least, if the table has two.
    pub(super) fn score_rows(rows: &[Vec<String>], fields: &[Field], format: &Format) -> Option<(usize, usize)> {
        let known = |title: &&String| {
            let title = clean(title);
            let is_wanted =
                |wanted: &str| !wanted.is_empty() && numbered(wanted).is_none() && same_title(wanted, title);
            format.columns.iter().any(|(_, wanted)| is_wanted(wanted))
                || fields.iter().any(|field| field.matches(title).is_some())
        };
        let scores = rows.iter().map(|row| row.iter().filter(known).count()).zip(0..);
        scores
            .filter(|&(score, _)| score >= fields.len().min(2))
            .min_by_key(|&(score, place)| (std::cmp::Reverse(score), place))
    }

    /// `rows` are the first below the header.
    pub(super) fn new(
        titles: &[String],
        rows: &[Vec<String>],
        fields: &[Field],
        format: &Format,
    ) -> Result<Self, FileError> {
        let titles: Vec<String> = titles.iter().map(|title| clean(title).to_owned()).collect();
        let sample = |place: usize| {
            let values = rows.iter().filter_map(|row| filled(row.get(place)?));
            values.filter(|value| *value != titles[place]).map(str::to_owned).collect()
        };
        let mut header = Self {
            samples: (0..titles.len()).map(sample).collect(),
            titles,
            fields: fields.to_vec(),
            columns: Vec::new(),
            settled: Vec::new(),
            passed_over: Vec::new(),
            doubts: Vec::new(),
            notes: Vec::new(),
        };
        format.columns.iter().try_for_each(|(name, title)| header.settle(name, title))?;
        for field in fields {
            if !header.is_settled(field.name) {
                header.find(field)?;
            }
        }
        Ok(header)
    }

    fn settle(&mut self, name: &str, title: &str) -> Result<(), FileError> {
        let matches = self.fields.iter().filter_map(|field| Some((*field, field.matches(name)?)));
        let (field, named) = matches.min_by_key(|(_, found)| found.rank > 0).ok_or_else(|| {
            let names: Vec<&str> = self.fields.iter().map(|field| field.name).collect();
            FileError(format!("--column {name}: no such field; the fields are {}", names.join(", ")))
        })?;
        if self.is_settled(field.name) {
            return Err(FileError(format!("--column is given twice for {}", field.name)));
        }
        self.settled.push(field.name);
        if title.is_empty() {
            return Ok(());
        }
        let find =
            |is_it: &dyn Fn(&str) -> bool| Vec::from_iter((0..self.width()).filter(|&at| is_it(&self.titles[at])));
        let exact = Some(find(&|each| each == title)).filter(|places| !places.is_empty());
        let by_number = numbered(title).filter(|&place| place < self.width()).map(|place| vec![place]);
        match exact.or(by_number).unwrap_or_else(|| find(&|each| same_title(each, title)))[..] {
            [place] => {
                let stated = field
                    .unit_ending(&self.titles[place])
                    .or(field.matches(&self.titles[place]).and_then(|it| it.unit));
                // A field's own name, such as range_m, states no unit against the title's.
                self.assign(
                    field.name,
                    place,
                    if named.rank == 0 { stated.or(named.unit) } else { named.unit.or(stated) },
                );
                Ok(())
            }
            [] => Err(FileError(format!("--column {name}: there is no column {title:?}; {}", self.list()))),
            [first, second, ..] => Err(FileError(format!(
                "--column {name}: columns {} and {} are both headed {title:?}: give the number in its place",
                first + 1,
                second + 1
            ))),
        }
    }

    fn find(&mut self, field: &Field) -> Result<(), FileError> {
        let fits = |&(found, place): &(Match, usize)| {
            !found.is_vague || (!self.samples[place].is_empty() && self.mostly(place, field.fits))
        };
        let mut matches: Vec<_> = self.candidates(field.name).into_iter().filter(fits).collect();
        // An export may carry a column that it does not fill, beside the one that it does.
        if matches.iter().any(|&(_, place)| !self.samples[place].is_empty()) {
            matches.retain(|&(found, place)| found.rank == 0 || !self.samples[place].is_empty());
        }
        match matches[..] {
            [(first, a), (second, b), ..] if first.rank == second.rank => Err(FileError(format!(
                "columns {} and {} could both be {}: choose with {} or {}",
                self.label(a),
                self.label(b),
                field.name,
                self.flag(field.name, a),
                self.flag(field.name, b)
            ))),
            [(found, place), ..] => {
                self.assign(field.name, place, found.unit);
                Ok(())
            }
            [] => Ok(()),
        }
    }

    /// The unread columns that are named like a field, the best first.
    pub fn candidates(&self, field: &str) -> Vec<(Match, usize)> {
        let Some(field) = self.fields.iter().find(|each| each.name == field) else { return Vec::new() };
        let mut matches: Vec<_> = self.unread().filter_map(|at| Some((field.matches(&self.titles[at])?, at))).collect();
        matches.sort_by_key(|&(found, place)| (found.rank, place));
        matches
    }

    pub fn assign(&mut self, field: &'static str, place: usize, unit: Option<&'static str>) {
        self.release(field);
        let title = Some(self.titles[place].clone()).filter(|title| !title.is_empty());
        self.columns
            .push((field, Column { place, title: title.unwrap_or_else(|| format!("column {}", place + 1)), unit }));
    }

    pub fn release(&mut self, field: &str) {
        self.columns.retain(|(name, _)| *name != field);
    }

    /// Leaves a column unread with no further suspicion.
    pub fn pass_over(&mut self, place: usize) {
        self.columns.retain(|(_, column)| column.place != place);
        self.passed_over.push(place);
    }

    pub fn doubt(&mut self, doubt: String) {
        self.doubts.push(doubt);
    }

    pub fn note(&mut self, note: String) {
        self.notes.push(note);
    }

    pub fn column(&self, field: &str) -> Option<&Column> {
        self.columns.iter().find(|(name, _)| *name == field).map(|(_, column)| column)
    }

    pub fn has(&self, field: &str) -> bool {
        self.column(field).is_some()
    }

    pub fn is_settled(&self, field: &str) -> bool {
        self.settled.contains(&field)
    }

    /// The place of a field's column, if the user did not choose it.
    pub fn guessed(&self, field: &str) -> Option<usize> {
        Some(self.column(field)?.place).filter(|_| !self.is_settled(field))
    }

    pub fn unread(&self) -> impl Iterator<Item = usize> {
        (0..self.width()).filter(|&place| self.columns.iter().all(|(_, column)| column.place != place))
    }

    /// A column's title, in lower case with letters and digits only.
    pub fn name(&self, place: usize) -> String {
        normalize(&self.titles[place])
    }

    pub fn samples(&self, place: usize) -> &[String] {
        &self.samples[place]
    }

    /// Whether at least half of a column's first values are so.
    pub fn mostly(&self, place: usize, is_so: impl Fn(&str) -> bool) -> bool {
        self.samples[place].iter().filter(|value| is_so(value)).count() * 2 >= self.samples[place].len()
    }

    /// A column, for a message.
    pub fn label(&self, place: usize) -> String {
        match self.titles[place].as_str() {
            "" => (place + 1).to_string(),
            title => format!("{:?}", printable(title, 60)),
        }
    }

    /// The flag that reads a column as a field, ready to paste into a shell.
    pub fn flag(&self, field: &str, place: usize) -> String {
        let title = &self.titles[place];
        let is_plain = |c: char| !c.is_control() && !"\"$`\\!".contains(c);
        let is_unique = self.titles.iter().filter(|each| *each == title).count() == 1;
        match is_unique && (1..=60).contains(&title.len()) && title.chars().all(is_plain) {
            true => format!("--column {field}=\"{title}\""),
            false => format!("--column {field}={}", place + 1),
        }
    }

    /// The unread column that may have been meant for a field.
    pub fn suspect(&self, field: &str) -> Option<usize> {
        let field =
            self.fields.iter().find(|each| each.name == field && !self.has(field) && !self.is_settled(field))?;
        let mut places = self.unread().filter(|place| !self.passed_over.contains(place));
        places.find(|&place| {
            !self.samples[place].is_empty() && (field.resembles)(&self.name(place), &self.samples[place])
        })
    }

    /// The unread column that may have been meant for a field, or else the first whose values all `fit` it.
    pub fn likeliest(&self, field: &str, fit: impl Fn(&[String]) -> bool) -> Option<usize> {
        self.suspect(field)
            .or_else(|| self.unread().find(|&place| !self.samples[place].is_empty() && fit(&self.samples[place])))
    }

    /// An error unless one of `fields` has a column.
    pub fn require(&self, fields: &[&str]) -> Result<(), FileError> {
        if fields.iter().any(|field| self.has(field)) { Ok(()) } else { Err(FileError(self.lack_of(fields, ""))) }
    }

    /// Says that none of `fields` has a column. `otherwise` names another way to supply it.
    pub fn lack_of(&self, fields: &[&str], otherwise: &str) -> String {
        let suspected = fields.iter().find_map(|field| Some(self.flag(field, self.suspect(field)?)));
        let flag = suspected.unwrap_or_else(|| format!("--column {}=HEADER", fields[0]));
        format!("no column for {}: name one, as with {flag}{otherwise}; {}", fields.join(" or "), self.list())
    }

    pub(super) fn width(&self) -> usize {
        self.titles.len()
    }

    /// Files that were joined end to end have their header again in the middle.
    pub(super) fn is_repeated_by(&self, cells: &[Cow<'_, str>]) -> bool {
        self.columns.iter().all(|(_, column)| cells.get(column.place).is_some_and(|cell| clean(cell) == column.title))
    }

    /// Says which columns are read, and which are not, in case one of those should have been.
    pub(super) fn explain(&self, findings: &mut Findings) {
        findings.doubts.extend(self.doubts.iter().cloned());
        findings.notes.extend(self.notes.iter().cloned());
        for Field { name, .. } in &self.fields {
            if let Some(Column { place, unit, .. }) = self.column(name) {
                let unit = unit.map(|unit| format!(" ({unit})")).unwrap_or_default();
                findings.columns.push((name, format!("column {}{unit}", self.label(*place))));
            } else if let Some(place) = self.suspect(name) {
                findings.doubts.push(format!(
                    "column {} is not read, and may hold the {name}: {} reads it, and --column {name}= says that it does not",
                    self.label(place),
                    self.flag(name, place)
                ));
            }
        }
        let is_used = |&place: &usize| !self.titles[place].is_empty() || !self.samples[place].is_empty();
        let unread = self.titles_of(self.unread().filter(is_used));
        findings.notes.extend((!unread.is_empty()).then(|| format!("columns not read: {unread}")));
    }

    fn list(&self) -> String {
        format!("the file has {}", self.titles_of(0..self.width()))
    }

    fn titles_of(&self, places: impl Iterator<Item = usize>) -> String {
        let title =
            |place: usize| if self.titles[place].is_empty() { self.label(place) } else { self.titles[place].clone() };
        printable(&places.map(title).collect::<Vec<_>>().join(", "), 2000).into()
    }
}

fn same_title(a: &str, b: &str) -> bool {
    a.trim() == b.trim() || (normalize(a) == normalize(b) && !normalize(a).is_empty())
}
