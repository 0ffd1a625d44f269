//! The columns that a file may have, and the names that engineers give them.

/// A column that a file may have. Every name is in lower case, with letters and digits only.
#[derive(Clone, Copy)]
pub struct Field {
    pub name: &'static str,
    /// The most telling first.
    aliases: &'static [&'static str],
    /// Names that also mean other things, and count only if the column's values fit.
    vague: &'static [&'static str],
    pub(super) fits: fn(&str) -> bool,
    /// What may follow a name.
    units: &'static [&'static str],
    /// Whether a column that is not read may have been meant for this field, by its name and its first values.
    pub(super) resembles: fn(&str, &[String]) -> bool,
}

/// How a title names a field.
#[derive(Clone, Copy)]
pub struct Match {
    /// Less is better.
    pub rank: usize,
    pub alias: &'static str,
    pub unit: Option<&'static str>,
    pub is_vague: bool,
}

pub fn normalize(title: &str) -> String {
    let plain = |c| match c {
        'à' | 'â' => 'a',
        'é' | 'è' | 'ê' => 'e',
        // So that `Coverage (%)` is not `Coverage`.
        '%' => 'p',
        other => other,
    };
    title.to_lowercase().chars().map(plain).filter(char::is_ascii_alphanumeric).collect()
}

impl Field {
    pub const fn new(name: &'static str, aliases: &'static [&'static str]) -> Self {
        Self { name, aliases, vague: &[], fits: |_| true, units: &[], resembles: |_, _| false }
    }

    pub const fn or_vaguely(self, vague: &'static [&'static str], fits: fn(&str) -> bool) -> Self {
        Self { vague, fits, ..self }
    }

    pub const fn with_units(self, units: &'static [&'static str]) -> Self {
        Self { units, ..self }
    }

    pub const fn suspecting(self, resembles: fn(&str, &[String]) -> bool) -> Self {
        Self { resembles, ..self }
    }

    pub(super) fn matches(&self, title: &str) -> Option<Match> {
        let (title, own) = (normalize(title), normalize(self.name));
        let names = self.aliases.iter().copied().chain([self.name]).chain(self.vague.iter().copied());
        names.zip(1..).find_map(|(alias, rank)| {
            let mut rest = title.strip_prefix(if alias == self.name { &own } else { alias })?;
            let mut unit = None;
            while !rest.is_empty() {
                let bare = rest.strip_prefix("in").unwrap_or(rest);
                let found =
                    self.units.iter().copied().filter(|unit| bare.starts_with(unit)).max_by_key(|unit| unit.len())?;
                (rest, unit) = (&bare[found.len()..], Some(found));
            }
            Some(Match {
                rank: if title == own { 0 } else { rank },
                alias,
                unit,
                is_vague: self.vague.contains(&alias),
            })
        })
    }

    /// The unit that ends a title of any wording, such as `Reach (km)`.
    pub(super) fn unit_ending(&self, title: &str) -> Option<&'static str> {
        let last_word = normalize(title.rsplit(|c: char| !c.is_alphanumeric()).find(|word| !word.is_empty())?);
        self.units.iter().copied().find(|&unit| unit == last_word && (unit.len() > 1 || unit == "m"))
    }
}
