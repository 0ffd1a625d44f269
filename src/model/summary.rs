use std::hash::{Hash, Hasher};

use serde::{Deserialize, Serialize};

use super::{Class, Entry, Failure, Name, Outcome, QueryRecord, Record, SectorName, Source, Verdict, words};
use crate::geo::{Circle, Point};

words! {
    /// What an emergency query was answered with.
    Delivered {
        Handset = "handset",
        Network = "network",
        Sector = "sector",
        Nothing = "none",
    }
}

/// Where a caller was measured to be, for judging the cell table.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Evidence {
    #[serde(rename = "y")]
    pub latitude: f32,
    #[serde(rename = "x")]
    pub longitude: f32,
    #[serde(rename = "r")]
    pub radius_m: f32,
}

impl Evidence {
    /// A fix that is no larger than this says where its caller is, as far as any sector is concerned.
    const GOOD_M: f32 = 100.0;

    /// `None` unless the query came early, as on a rebid the caller may have driven out of the sector.
    pub fn of(query: &QueryRecord) -> Option<Self> {
        // A fix that was thrown out for missing the sector is just what shows a wrong sector.
        let outside = query.positions().filter(|(_, verdict)| *verdict == Verdict::OutsideServingArea);
        let smallest = outside.map(|(fix, _)| fix).min_by(|a, b| a.circle.radius_m.total_cmp(&b.circle.radius_m));
        let best = query.outcome.fix().filter(|fix| fix.is_measured()).or(smallest).filter(|_| query.early)?;
        let (centre, radius_m) = (best.circle.centre, best.measured_radius_m());
        Some(Self {
            latitude: centre.latitude as f32,
            longitude: centre.longitude as f32,
            radius_m: radius_m.ceil() as f32,
        })
    }

    /// Whether the sector's circle would have held the caller. `None` without a good early fix to say.
    pub fn vindicates_sector(query: &QueryRecord) -> Option<bool> {
        let (sector, _) = query.positions().find(|(fix, _)| !fix.is_measured())?;
        Some(Self::of(query).filter(Self::is_good)?.is_inside(sector.circle))
    }

    pub fn is_inside(&self, circle: Circle) -> bool {
        circle.centre.metres_to(self.place()) <= circle.radius_m
    }

    pub fn is_good(&self) -> bool {
        self.radius_m <= Self::GOOD_M
    }

    pub fn place(&self) -> Point {
        Point { latitude: self.latitude.into(), longitude: self.longitude.into() }
    }
}

/// The little that reports need of an emergency query, stored beside its record so that a million are quick to read.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    #[serde(rename = "t")]
    pub at_millis: i64,
    #[serde(rename = "n")]
    pub node: Name,
    /// A hash of client and type, which the two nodes' records of one query share.
    #[serde(rename = "q")]
    pub question: u32,
    /// A hash of the target.
    #[serde(rename = "c")]
    pub caller: u32,
    #[serde(rename = "d")]
    pub delivered: Delivered,
    #[serde(rename = "r")]
    pub radius_m: Option<u32>,
    #[serde(rename = "l")]
    pub latency_ms: f32,
    #[serde(rename = "p", default, skip_serializing_if = "Option::is_none")]
    pub psap: Option<Name>,
    /// The sector's ESRD or cell identity, or the ESRD that was asked for and not found.
    #[serde(rename = "s", default, skip_serializing_if = "Option::is_none")]
    pub sector: Option<Name>,
    #[serde(rename = "e", default, skip_serializing_if = "Option::is_none")]
    pub evidence: Option<Evidence>,
    /// Whether good evidence was inside the circle that the sector then had.
    #[serde(rename = "i", default, skip_serializing_if = "Option::is_none")]
    pub inside: Option<bool>,
    #[serde(rename = "u", default, skip_serializing_if = "Vec::is_empty")]
    pub unlisted: Vec<SectorName>,
}

impl Summary {
    /// `None` for what reports leave out: tests, refusals, commercial queries,
    /// those left to the mate and those about a call that is over.
    pub fn of(record: &Record) -> Option<Self> {
        let Entry::Query(query) = &record.entry else { return None };
        if query.class != Some(Class::Emergency)
            || query.test
            || matches!(query.outcome, Outcome::LeftToMate | Outcome::Refused(_) | Outcome::Failed(Failure::CallEnded))
        {
            return None;
        }
        let fix = query.outcome.fix();
        Some(Self {
            at_millis: record.at.millis(),
            node: record.node.clone(),
            question: hash((&query.asker.client, query.loc_type.word())),
            caller: hash(
                query.target.identity.best().or(query.target.esrk).map_or(0, |digits| digits.last(10).value()),
            ),
            delivered: match fix.map(|fix| &fix.source) {
                Some(Source::Handset) => Delivered::Handset,
                Some(Source::Network(_)) => Delivered::Network,
                Some(Source::Sector) => Delivered::Sector,
                None => Delivered::Nothing,
            },
            radius_m: fix.map(|fix| crate::geo::whole_metres(fix.circle.radius_m)),
            latency_ms: query.latency_ms as f32,
            psap: query.routed_to.clone().or_else(|| query.sector.as_ref()?.psap.clone()),
            sector: query
                .sector
                .as_ref()
                .map(|sector| sector.label().into())
                .or(query.target.esrd.map(|esrd| esrd.to_string().into())),
            evidence: Evidence::of(query),
            inside: Evidence::vindicates_sector(query),
            unlisted: query.unlisted.clone(),
        })
    }
}

fn hash(value: impl Hash) -> u32 {
    /// FNV-1a. The standard hasher may differ between the releases on two nodes.
    struct Fnv(u32);

    impl Hasher for Fnv {
        fn write(&mut self, bytes: &[u8]) {
            self.0 = bytes.iter().fold(self.0, |hash, &byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193));
        }

        fn finish(&self) -> u64 {
            self.0.into()
        }
    }

    let mut hasher = Fnv(0x811C_9DC5);
    value.hash(&mut hasher);
    hasher.0
}
