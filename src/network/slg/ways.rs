//! Getting a request to its addressee, by whichever link delivers it.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::OptionFuture;
use futures_util::stream::FuturesUnordered;
use tokio::time::sleep;

use super::link::Link;
use crate::model::{Failure, Name, Reply};
use crate::wire::diameter::{Message, Peer, flag, result};

/// An HSS answers from its tables, and a second request does it no harm.
const HSS_PATIENCE: Duration = Duration::from_millis(700);

#[derive(Clone, Copy)]
pub(super) enum Addressee<'a> {
    Mme(&'a Peer),
    Hss,
}

/// How likely a link is to lead to an addressee, the likeliest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Reach {
    Direct,
    Agent,
    /// A proxy offers what an MME does, so nothing tells them apart until it carries another's message.
    Perhaps,
}

impl<'a> Addressee<'a> {
    fn mme(self) -> Option<&'a Peer> {
        if let Self::Mme(mme) = self { Some(mme) } else { None }
    }

    fn reach(self, link: &Link) -> Option<Reach> {
        match self {
            _ if link.offers.relay => Some(Reach::Agent),
            Self::Hss => link.offers.slh.then_some(Reach::Direct),
            Self::Mme(_) if !link.offers.slg => None,
            Self::Mme(mme) if link.peer.is_named(&mme.host) => Some(Reach::Direct),
            Self::Mme(_) if link.offers.slh || link.has_carried_others() => Some(Reach::Agent),
            Self::Mme(_) => Some(Reach::Perhaps),
        }
    }
}

/// The links to try. One that is silent, or is losing requests, goes to the back of the line.
pub(super) fn in_order(links: &[Arc<Link>], to: Addressee<'_>) -> Vec<Arc<Link>> {
    let mut ways = Vec::from_iter(links.iter().filter(|link| to.reach(link).is_some()).cloned());
    // An MME that has its own link is not sought behind what may be another MME.
    if ways.iter().any(|link| to.reach(link) == Some(Reach::Direct)) {
        ways.retain(|link| to.reach(link) != Some(Reach::Perhaps));
    }
    // Each key is read once, as a sort may panic if the order changes under it.
    ways.sort_by_cached_key(|link| (link.is_suspect(), to.mme().and_then(|mme| link.losing(mme)), to.reach(link)));
    ways
}

/// The addressee's answer, and the peer through which it came. A link that falls silent is still listened to while the
/// next is tried.
pub(super) async fn exchange(
    links: &[Arc<Link>],
    to: Addressee<'_>,
    mut message: Message,
) -> Result<(Message, Name), Reply> {
    let (mut line, mut flights) = (in_order(links, to), FuturesUnordered::new());
    let mut fault = Reply::fault(Failure::Unreachable, "no Diameter peer that leads there is connected");
    let mut latest: Option<Arc<Link>> = None;
    loop {
        if latest.is_none() && !line.is_empty() {
            let link = line.remove(0);
            flights.push(send(Arc::clone(&link), to, message.clone()));
            latest = Some(link);
        }
        let is_sound = |link: &Arc<Link>| !link.is_suspect();
        let given_up = latest.clone().filter(|_| line.iter().any(is_sound)).map(|link| falls_silent(link, to));
        let (link, answer) = tokio::select! {
            biased;
            landed = flights.next() => match landed {
                Some(landed) => landed,
                None => return Err(fault),
            },
            Some(()) = OptionFuture::from(given_up) => {
                // The mark lets the addressee tell that it may have seen the request.
                (message.flags, latest) = (message.flags | flag::RETRANSMITTED, None);
                continue;
            }
        };
        latest.take_if(|latest| Arc::ptr_eq(latest, &link));
        let through = &link.peer.host;
        let Some(answer) = answer else {
            message.flags |= flag::RETRANSMITTED;
            fault =
                Reply::fault(Failure::SystemFailure, format!("the connection to {through} was lost before the answer"));
            continue;
        };
        match miscarriage(&answer, to) {
            Some((failure, cause)) => fault = Reply::fault(failure, format!("in an answer from {through}, {cause}")),
            None => {
                if let Addressee::Mme(mme) = to {
                    links.iter().for_each(|other| other.outdone_by(&link, mme));
                }
                return Ok((answer, through.clone()));
            }
        }
        let targets = answer.redirect_hosts();
        line.sort_by_cached_key(|link| !targets.iter().any(|host| link.peer.is_named(host)));
    }
}

async fn send(link: Arc<Link>, to: Addressee<'_>, message: Message) -> (Arc<Link>, Option<Message>) {
    to.mme().inspect(|mme| link.expect_answer(mme));
    let answer = link.ask(message).await;
    to.mme().filter(|_| answer.is_some()).inspect(|mme| link.settle(mme));
    (link, answer)
}

async fn falls_silent(link: Arc<Link>, to: Addressee<'_>) {
    match to {
        Addressee::Mme(_) => link.proves_silent().await,
        Addressee::Hss => sleep(HSS_PATIENCE).await,
    }
}

/// Why an answer is not the addressee's, if it is not.
fn miscarriage(answer: &Message, to: Addressee<'_>) -> Option<(Failure, String)> {
    let is_from = |mme: &Peer| answer.avps.read().origin().is_some_and(|from| from.is_named(&mme.host));
    match (answer.result(), to) {
        (Some((result::TOO_BUSY, false)), _) => Some((Failure::Congested, answer.explain_refusal())),
        (Some((3000..4000, false)), _) => Some((Failure::SystemFailure, answer.explain_refusal())),
        // A position is good under any name: a pool's blades can answer for each other.
        (Some((2000..3000, _)), _) | (_, Addressee::Hss) => None,
        // A relay may hand a request for an MME that it has lost to another, which knows nothing of the call.
        (_, Addressee::Mme(mme)) if !is_from(mme) => {
            Some((Failure::SystemFailure, format!("{}, and it is not from {}", answer.explain_refusal(), mme.host)))
        }
        _ => None,
    }
}
