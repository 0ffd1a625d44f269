//! `svc_result`, as upstream servers really write it.

use super::position::{read_fix, read_method};
use super::{Msid, Resid, Subject};
use crate::model::{Assumptions, Failure, Fix, Identity, Numbering, Target, Time};
use crate::wire::xml::{self, Document, Element};

#[derive(Debug, PartialEq)]
pub enum Answer {
    Positions(Vec<Position>),
    /// The server did not take the request up.
    Refused {
        resid: Resid,
        add_info: Option<String>,
    },
}

#[derive(Debug, PartialEq)]
pub struct Position {
    pub subject: Subject,
    pub result: Result<Fix, NoFix>,
}

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum NoFix {
    #[error("it answered with result {} ({})", .0.0, .0.slogan())]
    Error(Resid),
    /// What is wrong with the `pd`.
    #[error("its position cannot be used: {0}")]
    Unusable(String),
    #[error("it answered about another subscriber, or named none")]
    Stranger,
}

impl NoFix {
    pub fn failure(&self) -> Failure {
        match self {
            Self::Error(resid) => resid.failure(),
            Self::Unusable(_) => Failure::Unusable,
            Self::Stranger => Failure::SystemFailure,
        }
    }
}

impl Answer {
    /// The position of `asked`, who was named by `written`, and of nobody else.
    pub fn fix_for(self, asked: &Identity, written: &Msid) -> Result<Fix, NoFix> {
        let positions = match self {
            Self::Positions(positions) => positions,
            Self::Refused { resid, .. } => return Err(NoFix::Error(resid)),
        };
        let mut failure = NoFix::Stranger;
        // A foreign number of ten digits comes back looking like a domestic one, so the spelling counts too.
        let is_asked = |subject: &Subject| {
            let Msid { value, encrypted, .. } = &subject.msid;
            subject.target.identity.matches(asked) || (*value == written.value && !value.is_empty() && !encrypted)
        };
        for position in positions.into_iter().filter(|position| is_asked(&position.subject)) {
            match position.result {
                Ok(fix) => return Ok(fix),
                Err(why) => failure = why,
            }
        }
        Err(failure)
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Trigger {
    Origination,
    Release,
}

/// An `emerep`.
#[derive(Debug, PartialEq)]
pub struct Report {
    pub trigger: Trigger,
    pub positions: Vec<Position>,
}

pub fn read_answer(
    bytes: &[u8],
    numbering: &Numbering,
    assumptions: &Assumptions,
    arrived: Time,
) -> Result<Answer, String> {
    let text = xml::decode(bytes);
    let document = Document::parse(&text).map_err(|error| error.to_string())?;
    let body = service(document.root(), &["eme_lia", "slia", "gem"]).ok_or("the answer has no eme_lia, slia or gem")?;
    let positions = read_positions(body, numbering, assumptions, arrived);
    match read_resid(body) {
        Some(resid) if positions.is_empty() => {
            Ok(Answer::Refused { resid, add_info: body.value("add_info").map(str::to_owned) })
        }
        None if positions.is_empty() => Err("the answer has neither a position nor a result".to_owned()),
        _ => Ok(Answer::Positions(positions)),
    }
}

pub fn read_report(
    bytes: &[u8],
    numbering: &Numbering,
    assumptions: &Assumptions,
    arrived: Time,
) -> Result<Report, String> {
    let text = xml::decode(bytes);
    let document = Document::parse(&text).map_err(|error| error.to_string())?;
    let event = service(document.root(), &["emerep"])
        .and_then(|body| body.child("eme_event"))
        .ok_or("expected emerep with an eme_event")?;
    let trigger = match event.attribute("eme_trigger").map(|word| word.to_ascii_uppercase()).as_deref() {
        Some("EME_ORG") => Trigger::Origination,
        Some("EME_REL") => Trigger::Release,
        _ => return Err("eme_trigger is neither EME_ORG nor EME_REL".to_owned()),
    };
    Ok(Report { trigger, positions: read_positions(event, numbering, assumptions, arrived) })
}

fn service<'d>(root: Element<'d>, names: &[&str]) -> Option<Element<'d>> {
    std::iter::once(root).chain(root.children()).find(|element| names.iter().any(|name| element.is(name)))
}

fn read_positions(body: Element<'_>, numbering: &Numbering, assumptions: &Assumptions, arrived: Time) -> Vec<Position> {
    const MAX_POSITIONS: usize = 100;
    let read = |item: Element<'_>| {
        let mut subject =
            Subject { msid: item.child("msid").map(Msid::read).unwrap_or_default(), ..Subject::default() };
        for child in item.children() {
            subject.read_key(child);
            let msid = if child.is("msid") { Msid::read(child) } else { Msid::default() };
            if let Some(identity) = msid.identity(numbering) {
                let first_number = identity.number.is_some() && subject.target.identity.number.is_none();
                subject.target.maybe_cut |= first_number && Target::may_be_cut(&msid.value);
                subject.target.identity = subject.target.identity.joined(identity);
            }
        }
        let result = match item.child("pd") {
            Some(pd) => read_fix(pd, read_method(item), assumptions, arrived).map_err(NoFix::Unusable),
            None => {
                Err(NoFix::Error(read_resid(item.child("poserr").unwrap_or(item)).unwrap_or(Resid::SYSTEM_FAILURE)))
            }
        };
        Position { subject, result }
    };
    body.children().filter(|child| child.is("eme_pos") || child.is("pos")).take(MAX_POSITIONS).map(read).collect()
}

fn read_resid(parent: Element<'_>) -> Option<Resid> {
    parent.child("result")?.attribute("resid")?.parse().ok().map(Resid)
}
