use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

use super::{Name, Time, words};

/// A call centre that calls can be routed to.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Psap {
    /// As the cell table and the pools have it, in any case.
    pub name: Name,
    /// For its calls, except where an area has its own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub uri: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub areas: Vec<ServiceArea>,
    /// Where a call goes if this one does not take it: a URI, or another PSAP's name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub backup: Option<Name>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub diversion: Option<Diversion>,
}

/// Another PSAP takes this one's calls.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Diversion {
    pub to: Name,
    pub until: Option<Time>,
}

impl std::fmt::Display for Diversion {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}", self.to)?;
        self.until.map_or(Ok(()), |until| write!(f, " until {until:.0}"))
    }
}

/// One row of a boundary file. A file may hold today's boundary and the next one, each with its own URI.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct ServiceArea {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub uri: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub effective: Option<Time>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires: Option<Time>,
    /// Each is its outer ring and then its holes, longitude first.
    pub polygons: Vec<Vec<Vec<[f64; 2]>>>,
}

impl ServiceArea {
    pub fn is_in_effect(&self, now: Time) -> bool {
        self.effective.is_none_or(|from| from <= now) && self.expires.is_none_or(|until| now < until)
    }

    /// Such as ` from 2026-03-01T00:00:00Z`, or nothing if it has no dates.
    pub fn dates(&self) -> String {
        let dates = [("from", self.effective), ("until", self.expires)];
        dates.into_iter().filter_map(|(word, time)| Some(format!(" {word} {:.0}", time?))).collect()
    }

    /// Whether there is a time at which both are in effect.
    pub fn coincides_with(&self, other: &Self) -> bool {
        let from = self.effective.max(other.effective).unwrap_or_default();
        self.is_in_effect(from) && other.is_in_effect(from)
    }
}

impl Psap {
    /// The form in which names are compared. Unicode has two ways to write an accent.
    pub fn key(name: &str) -> Name {
        if name.is_ascii() { Name::from(name).to_ascii_uppercase() } else { name.to_uppercase().nfc().collect() }
    }

    pub fn is_drawn(&self) -> bool {
        self.areas.iter().any(|area| !area.polygons.is_empty())
    }

    pub fn diverted_to(&self, now: Time) -> Option<&Name> {
        self.diversion.as_ref().filter(|it| it.until.is_none_or(|until| now < until)).map(|it| &it.to)
    }

    /// Whether a time will come, within ten years, at which it has no URI.
    pub fn loses_its_uri(&self, now: Time) -> bool {
        let soon = now..now + std::time::Duration::from_secs(3650 * 86_400);
        self.areas.iter().filter_map(|area| area.expires).any(|end| soon.contains(&end) && self.uri_at(end).is_none())
    }

    pub fn uri_at(&self, now: Time) -> Option<&str> {
        let of_area = self.areas.iter().filter(|area| area.is_in_effect(now)).find_map(|area| area.uri.as_deref());
        of_area.or(self.uri.as_deref())
    }
}

words! {
    /// The rule that chose a call's route.
    #[derive(Default)]
    RoutedBy {
        /// The caller's own position.
        Fix = "fix",
        Sector = "sector",
        /// A position too wide or too old for `Fix`, where no sector says better.
        CoarseFix = "coarse_fix",
        #[default]
        Default = "default",
    }
}

impl RoutedBy {
    pub fn is_by_position(self) -> bool {
        matches!(self, Self::Fix | Self::CoarseFix)
    }

    /// As it ends "The call was routed".
    pub fn phrase(self) -> &'static str {
        match self {
            Self::Fix => "by the caller's position",
            Self::Sector => "by its sector",
            Self::CoarseFix => "by a coarse or old position",
            Self::Default => "to the default",
        }
    }
}

/// Where a call was sent.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "StoredRoute", into = "StoredRoute")]
pub struct Route {
    pub routed_by: RoutedBy,
    /// Its pool gives the key, even if the call goes to the default URI.
    pub psap: Option<Name>,
    pub uri: Option<String>,
    /// The PSAP that the sector alone would have chosen.
    pub sector_psap: Option<Name>,
    /// The PSAP that was chosen, if its calls were diverted to `psap`.
    pub diverted_from: Option<Name>,
}

impl Route {
    /// Whether the tower alone would have sent the call elsewhere.
    pub fn overrules_sector(&self) -> bool {
        self.routed_by.is_by_position()
            && self.diverted_from.as_deref().or(self.psap.as_deref()).map(Psap::key)
                != self.sector_psap.as_deref().map(Psap::key)
    }

    /// A stored record's JSON, with the true rule as the `routed_by` of any route in it.
    pub fn as_shown(stored: &str) -> String {
        stored.replace(r#""routed_by":"fix","rule":"#, r#""routed_by":"#)
    }
}

/// A mate of the release before refuses a `routed_by` that it does not know, so a later rule has a field of its own.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct StoredRoute {
    routed_by: RoutedBy,
    #[serde(skip_serializing_if = "Option::is_none")]
    rule: Option<Name>,
    psap: Option<Name>,
    uri: Option<String>,
    sector_psap: Option<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    diverted_from: Option<Name>,
}

impl From<Route> for StoredRoute {
    fn from(Route { routed_by, psap, uri, sector_psap, diverted_from }: Route) -> Self {
        let (routed_by, rule) = match routed_by {
            RoutedBy::CoarseFix => (RoutedBy::Fix, Some(routed_by.word().into())),
            _ => (routed_by, None),
        };
        Self { routed_by, rule, psap, uri, sector_psap, diverted_from }
    }
}

impl From<StoredRoute> for Route {
    fn from(StoredRoute { routed_by, rule, psap, uri, sector_psap, diverted_from }: StoredRoute) -> Self {
        Self {
            routed_by: rule.and_then(|rule| rule.parse().ok()).unwrap_or(routed_by),
            psap,
            uri,
            sector_psap,
            diverted_from,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_coarse_route_is_stored_in_words_that_the_release_before_knows() {
        let route = Route { routed_by: RoutedBy::CoarseFix, ..Route::default() };
        let stored = serde_json::to_string(&route).unwrap();
        assert!(stored.starts_with(r#"{"routed_by":"fix","#), "{stored}");
        assert_eq!(serde_json::from_str::<Route>(&stored).unwrap(), route);
        assert!(Route::as_shown(&stored).starts_with(r#"{"routed_by":"coarse_fix","psap""#));
    }
}
