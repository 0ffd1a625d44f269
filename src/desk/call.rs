//! One call's record, and what each audit record adds to it.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize, Serializer};

use crate::geo::whole_metres;
use crate::model::{
    CallEvent, Civic, Digits, Entry, Failure, Fix, FixRecord, Identity, LocType, Method, Name, Outcome, QueryRecord,
    Record, Role, RouteRecord, Time, Token,
};
use crate::store::{AuditKey, Mark};

/// Two nodes' records of one bid are this close.
const TWIN_WITHIN: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub struct CallRecord {
    /// A call that was reported to both nodes can have two, and one that nobody reported has none.
    pub ids: Vec<Token>,
    pub began: Time,
    pub ended: Option<Time>,
    pub identity: Identity,
    pub esrd: Option<Digits>,
    /// The label of its sector, which may have no ESRD.
    pub sector: Option<Name>,
    /// The one that it was routed to, or else that of its sector.
    pub psap: Option<Name>,
    pub route: Option<Box<RouteRecord>>,
    pub esrks: Vec<Digits>,
    /// Why it got no key of its own.
    pub no_key: Option<String>,
    pub bids: Vec<Bid>,
    pub test: bool,
    /// The network reported it, or an ALI asked about it. A handset's report alone is no proof of a call.
    pub confirmed: bool,
    /// The last measured position that the gateway would have given, or with none its sector.
    pub best: Option<Fix>,
    /// One that came with no fix.
    pub address: Option<Arc<Civic>>,
    /// Its audit records, oldest first.
    pub keys: Vec<AuditKey>,
}

#[derive(Debug)]
pub struct Bid {
    pub at: Time,
    /// Why the ALI got no measured fix.
    pub no_fix: Option<Failure>,
    loc_type: LocType,
    /// The node that answered, until the other's record of the same bid is found.
    single_at: Option<Name>,
}

impl CallRecord {
    /// The call's own id, or else the time and id of its first record.
    pub fn id(&self) -> String {
        let by_record = || self.keys.first().map(|(at, id)| format!("{}-{id}", at.millis())).unwrap_or_default();
        self.ids.first().map_or_else(by_record, Token::to_string)
    }

    /// Each of its records has one of these.
    pub fn marks(&self) -> impl Iterator<Item = Mark> {
        let Identity { number, imsi, imei } = self.identity;
        [number, imsi, imei].into_iter().flatten().map(Mark::Number).chain(self.ids.iter().copied().map(Mark::Call))
    }

    pub fn is_located(&self) -> bool {
        self.best.as_ref().is_some_and(Fix::is_measured)
    }

    pub fn position(&self) -> Option<Position> {
        Some(Position { unchecked: !self.confirmed, ..Position::of(self.best.as_ref()?, self.address.as_deref()) })
    }

    pub(super) fn add(&mut self, Record { at, id, node, entry }: Record) {
        self.keys.push((at, id));
        match entry {
            Entry::Call(event) => self.add_event(at, *event),
            Entry::Route(route) => self.add_route(at, route),
            Entry::Query(query) => self.add_query(at, node, *query),
            Entry::Fix(record) => self.add_fix(at, *record),
            Entry::Change { .. } | Entry::View { .. } | Entry::Outage(_) => {}
        }
    }

    fn add_event(&mut self, at: Time, event: CallEvent) {
        if event.released {
            self.ended = Some(at);
        } else {
            self.confirm(at);
        }
        self.add_key(event.esrk);
        self.test |= event.test;
        self.no_key = self.no_key.take().or(event.no_key);
        self.sector = self.sector.take().or(event.sector);
        self.psap = self.psap.take().or(event.psap);
        self.address = event.address.or(self.address.take());
        self.consider(event.best);
    }

    fn add_route(&mut self, at: Time, record: Box<RouteRecord>) {
        self.confirm(at);
        self.add_key(record.esrk);
        if self.route.is_none() {
            self.psap = record.route.psap.clone().or(self.psap.take());
            self.consider(record.fix.clone().filter(|_| !self.is_located()));
            self.route = Some(record);
        }
    }

    fn add_query(&mut self, at: Time, node: Name, query: QueryRecord) {
        self.confirm(at);
        self.add_key(query.target.esrk.filter(|_| query.call.is_some() && self.esrks.is_empty()));
        if let Some(sector) = query.sector {
            self.sector.get_or_insert_with(|| sector.name());
            self.psap = self.psap.take().or(query.routed_to).or(sector.psap);
        }
        self.address = query.address.or(self.address.take());
        let (fix, no_fix) = match query.outcome {
            Outcome::Located(fix) => (Some(fix), query.no_fix),
            Outcome::Failed(failure) => (None, Some(failure)),
            Outcome::LeftToMate | Outcome::Refused(_) => return,
        };
        self.consider(fix);
        if query.role != Role::Standby {
            self.add_bid(Bid { at, no_fix, loc_type: query.loc_type, single_at: Some(node) });
        }
    }

    fn add_bid(&mut self, bid: Bid) {
        let mut recent = self.bids.iter_mut().rev().take_while(|other| bid.at.since(other.at) <= TWIN_WITHIN);
        let is_twin = |other: &&mut Bid| {
            other.loc_type == bid.loc_type && other.single_at.is_some() && other.single_at != bid.single_at
        };
        match recent.find(is_twin) {
            // The ALI acts on whichever gives it a position.
            Some(twin) => (twin.no_fix, twin.single_at) = (twin.no_fix.and(bid.no_fix), None),
            None => self.bids.push(bid),
        }
    }

    fn add_fix(&mut self, at: Time, record: FixRecord) {
        if record.call.is_some() {
            self.confirm(at);
        }
        let unchecked = (!self.confirmed).then(|| record.fix.clone());
        self.consider(record.into_best().or(unchecked));
    }

    /// What was held until now had no sector to be checked against.
    fn confirm(&mut self, at: Time) {
        if !self.confirmed {
            (self.confirmed, self.began, self.best) = (true, at, None);
        }
    }

    fn add_key(&mut self, esrk: Option<Digits>) {
        self.esrks.extend(esrk.filter(|esrk| !self.esrks.contains(esrk)));
    }

    /// A fix that has grown too old to answer a bid with still says more to the desk than the sector does.
    fn consider(&mut self, position: Option<Fix>) {
        if position.as_ref().is_some_and(|fix| fix.is_measured() || !self.is_located()) {
            self.best = position;
        }
    }

    pub fn header() -> Vec<String> {
        let call = [
            "Began (UTC)",
            "Ended",
            "Callback",
            "IMSI",
            "IMEI",
            "ESRD",
            "PSAP",
            "ESRK",
            "No key, as",
            "Bids",
            "Test",
            "Unchecked",
        ];
        let best = [
            "Latitude",
            "Longitude",
            "Radius m",
            "Measured",
            "Source",
            "Method",
            "Height m",
            "Height ± m",
            "Floor",
            "Address",
        ];
        call.into_iter().chain(best).chain(["Id"]).map(str::to_owned).collect()
    }

    pub fn row(&self) -> Vec<String> {
        fn text(value: Option<impl ToString>) -> String {
            value.map(|value| value.to_string()).unwrap_or_default()
        }
        let (Identity { number, imsi, imei }, position) = (self.identity, self.position());
        let (best, moment) = (position.as_ref(), |time: Time| format!("{time:.0}"));
        vec![
            moment(self.began),
            text(self.ended.map(moment)),
            text(number.map(|number| format!("+{number}"))),
            text(imsi),
            text(imei),
            text(self.esrd),
            text(self.psap.as_ref()),
            text(self.esrks.first()),
            text(self.no_key.as_ref()),
            self.bids.len().to_string(),
            text(self.test.then_some("yes")),
            text((!self.confirmed).then_some("yes")),
            text(best.map(|best| format!("{:.6}", best.latitude))),
            text(best.map(|best| format!("{:.6}", best.longitude))),
            text(best.map(|best| best.radius_m)),
            text(best.map(|best| moment(best.measured))),
            text(best.map(|best| &best.source)),
            text(best.and_then(|best| best.method)),
            text(best.and_then(|best| best.height_m)),
            text(best.and_then(|best| best.height_uncertainty_m)),
            text(best.and_then(|best| best.floor.as_ref())),
            text(best.and_then(|best| best.address.as_ref())),
            self.id(),
        ]
    }
}

impl Serialize for CallRecord {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Identity { number, imsi, imei } = self.identity;
        let mut object = serde_json::json!({
            "id": self.id(), "began": self.began, "ended": self.ended,
            "callback": number.map(|number| format!("+{number}")), "imsi": imsi, "imei": imei,
            "esrd": self.esrd, "psap": self.psap, "esrk": self.esrks.first(), "no_key": self.no_key,
            "bids": self.bids.len(), "test": self.test, "unconfirmed": (!self.confirmed).then_some(true),
            "best": self.position(),
        });
        object.as_object_mut().into_iter().for_each(|fields| fields.retain(|_, value| !value.is_null()));
        object.serialize(serializer)
    }
}

/// What the desk reads out. Distances are at 90%.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Position {
    pub latitude: f64,
    pub longitude: f64,
    pub radius_m: u32,
    pub measured: Time,
    pub source: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub method: Option<Method>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub height_m: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub height_uncertainty_m: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub floor: Option<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<String>,
    /// Only the handset told of the call, so there was no sector to check it against.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unchecked: bool,
    /// Where this is only a sector, the fix of a call shortly before.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub earlier_call: Option<Box<Self>>,
}

impl Position {
    /// `address` is one that came with no fix.
    pub fn of(fix: &Fix, address: Option<&Civic>) -> Self {
        let address = fix.address.as_deref().or(address).map(|address| address.clone().with_floor(fix.floor.as_ref()));
        Self {
            latitude: fix.circle.centre.latitude,
            longitude: fix.circle.centre.longitude,
            radius_m: whole_metres(fix.circle.radius_m),
            measured: fix.measured,
            source: fix.source.word().to_owned(),
            method: Some(fix.method).filter(|&method| method != Method::Unknown),
            height_m: fix.height.map(|height| (height.metres * 10.0).round() / 10.0),
            height_uncertainty_m: fix.height.and_then(|height| height.uncertainty_m).map(whole_metres),
            floor: fix.floor.clone().or_else(|| address.as_ref()?.floor()),
            address: address.map(|address| address.to_string()),
            unchecked: false,
            earlier_call: None,
        }
    }

    /// Each part with its name, in the order in which a call centre wants them.
    pub fn readout(&self) -> Vec<(&'static str, String)> {
        let from = match (self.source.as_str(), self.method) {
            ("sector", _) => "the sector only, as nothing was measured".to_owned(),
            (source, None) => format!("the {source}"),
            (source, Some(method)) => format!("the {source}, by {}", method.word().replace('_', " ")),
        };
        let spread = self.height_uncertainty_m.map(|metres| format!(" ±{metres} m")).unwrap_or_default();
        let parts = [
            ("Position", Some(format!("{:.5}, {:.5}", self.latitude, self.longitude))),
            ("Radius at 90%", Some(format!("{} m", self.radius_m))),
            ("Measured", Some(self.measured.civil().strftime("%Y-%m-%d %H:%M:%S UTC").to_string())),
            ("Address", self.address.clone()),
            ("Floor", self.floor.as_ref().map(ToString::to_string)),
            ("Height", self.height_m.map(|metres| format!("{metres:.0} m{spread} above the ellipsoid"))),
            ("From", Some(from)),
            (
                "Caution",
                self.unchecked.then(|| "only the handset told of this call, so nothing has checked it".to_owned()),
            ),
            (
                "Earlier call",
                self.earlier_call.as_ref().map(|it| {
                    format!(
                        "{} m around {:.5}, {:.5}, measured {:.0}",
                        it.radius_m, it.latitude, it.longitude, it.measured
                    )
                }),
            ),
        ];
        parts.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
    }
}
