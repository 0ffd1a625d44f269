//! What is true in a trial: the carrier's equipment, its sectors, the handsets and the calls that they will make.

use std::sync::Arc;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::gateway::mate::Standby;
use crate::geo::{Point, Wedge};
use crate::model::{Address, Digits, Identity, KeyPool, Psap, Sector, ServiceArea, ServingNode};

/// Milliseconds since the trial began.
pub(super) type Millis = u64;

/// Two towns 20 km apart, each a row of three overlapping sectors.
pub(super) const SECTORS: usize = 6;
const SECTOR_SPACING_M: f64 = 3000.0;
const DRIVING_MPS: f64 = 25.0;
const HANDSETS: usize = 30;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Weather {
    Calm,
    /// One thing at a time goes wrong with a node, a link, the database, a backend or a clock.
    OneFault,
    /// One message of each handset's is late, repeated or lost.
    OneMishap,
    /// All of that at once, and often.
    Storm,
}

/// Which reporters and backends the carrier has, and what they tell.
#[derive(Debug)]
pub(super) struct Carrier {
    pub(super) weather: Weather,
    pub(super) standby: Standby,
    pub(super) feed: bool,
    /// The feed's part is played by an IMS core, in SIP.
    pub(super) sip: bool,
    pub(super) feed_gives_id: bool,
    pub(super) feed_gives_imei: bool,
    /// In place of the ESRD.
    pub(super) feed_gives_cell: bool,
    pub(super) core: bool,
    /// It speaks Diameter, whose messages have ids, and not Namf.
    pub(super) core_gives_id: bool,
    pub(super) core_gives_number: bool,
    /// The sector whose MME reports its calls and answers watchdogs, and never answers a request.
    pub(super) hung_mme: Option<usize>,
    pub(super) upstream_reports: bool,
    pub(super) upstream_backend: bool,
    pub(super) keys: u64,
}

pub(super) struct Handset {
    /// One or two. A handset with no SIM has a substitute number, and no IMSI.
    pub(super) sims: Vec<Identity>,
    /// Whether it sends its own fix.
    pub(super) reports: bool,
    pub(super) calls: Vec<Call>,
}

pub(super) struct Call {
    pub(super) sim: Identity,
    pub(super) began: Millis,
    pub(super) ended: Millis,
    pub(super) sector: usize,
    /// The sector to which the caller drives, if any.
    pub(super) towards: Option<usize>,
    /// It is carried by the bearer of the call before.
    pub(super) keeps_bearer: bool,
    /// Metres north of the row of towers.
    north_m: f64,
}

/// A call, by its handset and its place among that handset's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct CallId(pub(super) usize, pub(super) usize);

pub(super) struct World {
    pub(super) carrier: Carrier,
    pub(super) sectors: Vec<Arc<Sector>>,
    pub(super) handsets: Vec<Handset>,
}

impl World {
    pub(super) fn new(seed: u64, random: &mut StdRng) -> Self {
        use Weather::{Calm, OneFault, OneMishap, Storm};
        let weather = *[Calm, OneFault, OneFault, OneMishap, Storm, Storm, Storm].choose(random).unwrap_or(&Calm);
        let (core, core_gives_number) = (random.random_bool(0.7), random.random_bool(0.7));
        let upstream_backend = !(core && core_gives_number) || random.random_bool(0.5);
        let mut carrier = Carrier {
            weather,
            standby: *Standby::ALL.choose(random).unwrap_or(&Standby::Watch),
            feed: random.random_bool(0.8),
            sip: false,
            feed_gives_id: random.random_bool(0.5),
            feed_gives_imei: random.random_bool(0.5),
            feed_gives_cell: random.random_bool(0.3),
            core,
            core_gives_id: random.random_bool(0.5),
            core_gives_number,
            hung_mme: None,
            upstream_reports: upstream_backend && random.random_bool(0.4),
            upstream_backend,
            keys: random.random_range(8..60),
        };
        let handsets = (0..HANDSETS as u64).map(|place| Handset::new(place, random)).collect();
        if carrier.feed && random.random_bool(0.4) {
            (carrier.sip, carrier.feed_gives_id, carrier.feed_gives_cell) = (true, true, true);
        }
        // Dice of its own, so that a seed tells the same story with and without this fault.
        let mut aside = StdRng::seed_from_u64(!seed);
        if core && matches!(weather, Calm | Storm) && aside.random_bool(0.5) {
            carrier.hung_mme = Some(aside.random_range(0..SECTORS));
        }
        Self { carrier, sectors: (0..SECTORS).map(sector).map(Arc::new).collect(), handsets }
    }

    pub(super) fn pool(&self) -> KeyPool {
        let key = |n| digits(6_135_118_000 + n, 10);
        KeyPool { psap: "TOWN".into(), first: key(0), last: key(self.carrier.keys - 1), default_key: None }
    }

    /// Its boundary holds the first town.
    pub(super) fn psap() -> Psap {
        let ring = vec![[-76.0, 45.3], [-75.0, 45.3], [-75.0, 45.5], [-76.0, 45.5], [-76.0, 45.3]];
        let areas = vec![ServiceArea { polygons: vec![vec![ring]], ..ServiceArea::default() }];
        Psap { name: "Town".into(), uri: Some("sip:town@esrp.example".to_owned()), areas, ..Psap::default() }
    }

    pub(super) fn call(&self, CallId(handset, call): CallId) -> &Call {
        &self.handsets[handset].calls[call]
    }

    pub(super) fn calls(&self) -> impl Iterator<Item = CallId> {
        let of = |(place, handset): (usize, &Handset)| (0..handset.calls.len()).map(move |call| CallId(place, call));
        self.handsets.iter().enumerate().flat_map(of)
    }

    /// The handset's call at that moment, or else its last before it, or else its first.
    pub(super) fn latest_call(&self, handset: usize, now: Millis) -> CallId {
        CallId(handset, self.handsets[handset].calls.iter().rposition(|call| call.began <= now).unwrap_or(0))
    }

    pub(super) fn position(&self, id: CallId, now: Millis) -> Point {
        let call = self.call(id);
        let driven =
            (now.min(call.ended).saturating_sub(call.began) as f64 / 1000.0 * DRIVING_MPS).min(SECTOR_SPACING_M);
        let east_m = call.towards.map_or(0.0, |towards| if towards > call.sector { driven } else { -driven });
        self.sectors[call.sector].area.origin.offset(east_m, call.north_m)
    }
}

impl Call {
    /// When the caller drives into the next sector, and so is handed to its MME.
    pub(super) fn handover(&self) -> Option<(Millis, usize)> {
        let at = self.began + (SECTOR_SPACING_M / 2.0 / DRIVING_MPS * 1000.0) as Millis;
        Some((at, self.towards.filter(|_| at < self.ended)?))
    }

    pub(super) fn sector_at(&self, now: Millis) -> usize {
        self.handover().filter(|&(at, _)| at <= now).map_or(self.sector, |(_, sector)| sector)
    }

    /// What is left of its number on the way to an ALI.
    pub(super) fn ten_digits(&self) -> Option<Digits> {
        self.sim.number.map(|number| number.last(10))
    }
}

impl Handset {
    fn new(place: u64, random: &mut StdRng) -> Self {
        let sim = |slot: u64, number: u64| Identity {
            number: Digits::parse(&number.to_string()),
            imsi: Some(digits(1_010_000_000_000 + place * 2 + slot, 15)),
            imei: Some(digits(49_015_425_550_100 + place * 2 + slot, 14)),
        };
        let no_sim = |number| vec![Identity { imsi: None, ..sim(0, number) }];
        let sims = match place {
            // Four share a substitute number, and two have one made from the IMEI.
            0..4 => no_sim(19_115_550_199),
            4..6 => no_sim(19_115_550_100 + place * 2),
            // A roamer whose whole number, and one whose last ten digits, are those of a domestic subscriber.
            6 => vec![sim(0, 4_745_550_123)],
            7 => vec![sim(0, 14_745_550_123)],
            8 => vec![sim(0, 447_705_550_124)],
            9 => vec![sim(0, 17_705_550_124)],
            10..14 => vec![sim(0, 16_135_550_100 + place), sim(1, 16_135_550_150 + place)],
            _ => vec![sim(0, 16_135_550_100 + place)],
        };
        let (mut calls, mut began): (Vec<Call>, Millis) = (Vec::new(), random.random_range(3000..240_000));
        while began < 480_000 {
            let before = calls.last();
            let gap = before.map_or(Millis::MAX, |before| began - before.ended);
            // Someone who dials again soon is still where they were.
            let stays = before.filter(|_| gap < 150_000);
            let sector = stays.map_or(random.random_range(0..SECTORS), |before| before.sector_at(began));
            let neighbour = if sector % 3 == 1 { sector + 1 } else { sector / 3 * 3 + 1 };
            let sim = *sims.choose(random).unwrap_or(&sims[0]);
            let ended = began
                + if random.random_bool(0.4) {
                    random.random_range(4000..20_000)
                } else {
                    random.random_range(20_000..240_000)
                };
            calls.push(Call {
                keeps_bearer: before.is_some_and(|before| before.sim == sim && gap < 20_000) && random.random_bool(0.5),
                north_m: stays.map_or(random.random_range(-900.0..900.0), |before| before.north_m),
                // Those who drive arrive, so that their next call begins where this one ended.
                towards: (ended - began > 120_000 && random.random_bool(0.5)).then_some(neighbour),
                sim,
                began,
                ended,
                sector,
            });
            began = ended
                + if random.random_bool(0.5) {
                    random.random_range(3000..20_000)
                } else {
                    random.random_range(20_000..300_000)
                };
        }
        Self { sims, reports: random.random_bool(0.6), calls }
    }
}

/// Each sector has an MME of its own.
pub(super) fn mme(sector: usize) -> ServingNode {
    ServingNode::Mme { host: format!("mme{sector}.test").into(), realm: "test".into() }
}

pub(super) fn digits(value: u64, count: u32) -> Digits {
    Digits::new(value, count).expect("a literal that fits")
}

fn sector(place: usize) -> Sector {
    let first = Point { latitude: 45.4215, longitude: -75.6972 };
    let origin = first.offset((place % 3) as f64 * SECTOR_SPACING_M, (place / 3) as f64 * 20_000.0);
    Sector {
        esrd: Some(digits(6_135_110_001 + place as u64, 10)),
        cell_id: format!("001-01-{}", 257 + place).parse().ok(),
        area: Wedge { origin, inner_m: 0.0, outer_m: 2000.0, azimuth: 0.0, opening: 360.0 },
        psap: Some("TOWN".into()),
        morphology: None,
        indoor: false,
        address: Address::default(),
        calibrated: None,
        moved: None,
    }
}
