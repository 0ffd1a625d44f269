//! A Canadian ALI: it asks every node at once, and acts on the best answer.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, timeout, timeout_at};

use crate::geo::Confidence;
use crate::host::clock;
use crate::host::http::{self, HttpClient, XML};
use crate::host::setting::{Secret, Url};
use crate::host::tls::ClientSettings;
use crate::model::{Assumptions, Fix, LocType, Numbering, Quality, Source};
use crate::wire::mlp::{Answer, Ask, Msid, NoFix, Resid, Service, Subject, Version, read_answer};

#[derive(Clone)]
pub struct Ali {
    client: HttpClient,
    pub id: String,
    pub password: Secret,
    pub service_id: Option<String>,
}

#[derive(Clone)]
pub struct Bid {
    pub service: Service,
    pub subject: Subject,
    pub loc_type: LocType,
    pub timer: Duration,
}

impl Bid {
    /// The first query of a call.
    pub fn initial(number: &str, esrd: &str) -> Self {
        let subject = Subject { msid: Msid::new("MSISDN", number), esrd: Some(esrd.into()), ..Subject::default() };
        Self { service: Service::Emergency, subject, loc_type: LocType::Initial, timer: Duration::from_secs(30) }
    }

    pub fn heartbeat() -> Self {
        Self {
            service: Service::Emergency,
            subject: Subject::heartbeat(),
            loc_type: LocType::Current,
            timer: Duration::from_secs(5),
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub enum Reply {
    Position(Box<Fix>),
    Error {
        resid: u16,
        text: String,
    },
    /// No usable answer came, which an ALI treats as a timeout.
    Silence(String),
}

#[derive(Debug, Clone)]
pub struct Heard {
    /// By its place among the URLs.
    pub node: usize,
    pub after: Duration,
    pub reply: Reply,
    pub raw: String,
}

impl Ali {
    pub fn new(id: &str, password: &str, tls: &ClientSettings) -> anyhow::Result<Self> {
        Ok(Self {
            client: HttpClient::simple(http::Version::Http1Once, tls)?,
            id: id.to_owned(),
            password: password.into(),
            service_id: None,
        })
    }

    pub fn write(&self, bid: &Bid) -> String {
        let Bid { service, subject, loc_type, timer } = bid;
        let (password, service_id) = (self.password.expose(), self.service_id.as_deref());
        Ask {
            version: Version::V320,
            service: *service,
            id: &self.id,
            password,
            service_id,
            subject,
            loc_type: *loc_type,
            quality: Quality::default(),
            timer: *timer,
        }
        .write()
    }

    /// The nodes' replies in order of arrival. Once there is a position, the others get only `linger` more.
    pub async fn ask(&self, urls: &[Url], bid: &Bid, linger: Duration) -> Vec<Heard> {
        let (began, body) = (Instant::now(), bytes::Bytes::from(self.write(bid)));
        let ask_one = async |(node, url)| {
            let (reply, raw) = match timeout(bid.timer, self.client.post(url, XML, body.clone())).await {
                Ok(Ok(answer)) if !answer.status.is_success() && !answer.body.starts_with(b"<?xml") => {
                    let why = format!("HTTP {}, and no MLP: is this the listen.ali port?", answer.status.as_u16());
                    (Reply::Silence(why), String::from_utf8_lossy(&answer.body).into_owned())
                }
                Ok(Ok(answer)) => (read_reply(&answer.body, bid), String::from_utf8_lossy(&answer.body).into_owned()),
                Ok(Err(error)) => (Reply::Silence(error.to_string()), String::new()),
                Err(_) => (Reply::Silence(format!("no answer within {} s", bid.timer.as_secs())), String::new()),
            };
            Heard { node, after: began.elapsed(), reply, raw }
        };
        let mut pending = FuturesUnordered::new();
        for node in urls.iter().enumerate() {
            pending.push(ask_one(node));
        }
        let (mut heard, mut until) = (Vec::new(), began + 2 * bid.timer);
        while let Ok(Some(next)) = timeout_at(until, pending.next()).await {
            if matches!(next.reply, Reply::Position(_)) {
                until = until.min(Instant::now() + linger);
            }
            heard.push(next);
        }
        heard
    }
}

fn read_reply(body: &[u8], bid: &Bid) -> Reply {
    let error = |resid: Resid, info: Option<String>| Reply::Error {
        resid: resid.0,
        text: resid.slogan().to_owned() + &info.map(|info| format!(": {info}")).unwrap_or_default(),
    };
    let assumptions =
        Assumptions { source: Source::Network("gateway".into()), confidence: Confidence::NINETY, point_radius_m: None };
    match read_answer(body, &Numbering::default(), &assumptions, clock::now()) {
        Ok(Answer::Refused { resid, add_info }) => error(resid, add_info),
        Ok(Answer::Positions(mut positions)) => match positions.swap_remove(0) {
            position if position.subject.msid != bid.subject.msid && !bid.subject.msid.value.is_empty() => {
                Reply::Silence("the answer is about another msid".to_owned())
            }
            position => match position.result {
                Ok(fix) => Reply::Position(Box::new(fix)),
                Err(NoFix::Error(resid)) => error(resid, None),
                Err(why) => Reply::Silence(why.to_string()),
            },
        },
        Err(why) => Reply::Silence(why),
    }
}

/// Which reply the call centre gets. A position beats an error, and an error a timeout,
/// except that a 4 only says "not mine": it counts when it is all that every node said.
pub fn acted_on(heard: &[Heard]) -> Option<&Heard> {
    let position = heard.iter().find(|each| matches!(each.reply, Reply::Position(_)));
    let error = || heard.iter().rfind(|each| matches!(each.reply, Reply::Error { resid, .. } if resid != 4));
    let timeout = || heard.iter().rfind(|each| matches!(each.reply, Reply::Silence(_)));
    position.or_else(error).or_else(timeout).or(heard.last())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::geo::{Circle, Point, Shape};
    use crate::model::Time;

    #[test]
    fn all_nine_cases_of_two_replies() {
        let shape = Shape::Circle(Circle { centre: Point::new(45.0, -75.0).unwrap(), radius_m: 9.0 });
        let fix = Fix::new(Source::Sector, shape, Confidence::NINETY, Time::default(), Time::default()).unwrap();
        let reply = |letter| match letter {
            'P' => Reply::Position(Box::new(fix.clone())),
            'T' => Reply::Silence(String::new()),
            resid => Reply::Error { resid: resid as u16 - u16::from(b'0'), text: String::new() },
        };
        for (replies, expected) in [
            ("PP", 0),
            ("45", 1),
            ("54", 0),
            ("44", 1),
            ("15", 1),
            ("TT", 1),
            ("P5", 0),
            ("5P", 1),
            ("PT", 0),
            ("TP", 1),
            ("5T", 0),
            ("4T", 1),
            ("T5", 1),
            ("T4", 0),
        ] {
            let heard: Vec<Heard> = replies
                .chars()
                .zip(0..)
                .map(|(letter, node)| Heard { node, after: Duration::ZERO, reply: reply(letter), raw: String::new() })
                .collect();
            assert_eq!(acted_on(&heard).unwrap().node, expected, "{replies}");
        }
    }
}
