use serde::{Deserialize, Serialize};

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

    /// Whether there is a time at which both are in effect.
    pub fn coincides_with(&self, other: &Self) -> bool {
        let from = self.effective.max(other.effective).unwrap_or_default();
        self.is_in_effect(from) && other.is_in_effect(from)
    }
}

impl Psap {
    /// The form in which names are compared.
    pub fn key(name: &str) -> Name {
        Name::from(name).to_uppercase()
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
}

impl Route {
    /// Whether the tower alone would have sent the call elsewhere.
    pub fn overrules_sector(&self) -> bool {
        self.routed_by.is_by_position()
            && self.psap.as_deref().map(Psap::key) != self.sector_psap.as_deref().map(Psap::key)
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
}

impl From<Route> for StoredRoute {
    fn from(Route { routed_by, psap, uri, sector_psap }: Route) -> Self {
        let (routed_by, rule) = match routed_by {
            RoutedBy::CoarseFix => (RoutedBy::Fix, Some(routed_by.word().into())),
            _ => (routed_by, None),
        };
        Self { routed_by, rule, psap, uri, sector_psap }
    }
}

impl From<StoredRoute> for Route {
    fn from(StoredRoute { routed_by, rule, psap, uri, sector_psap }: StoredRoute) -> Self {
        Self { routed_by: rule.and_then(|rule| rule.parse().ok()).unwrap_or(routed_by), psap, uri, sector_psap }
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
