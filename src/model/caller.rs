//! What the facts come to: a caller, and the call that the network has reported of them.

use std::sync::Arc;

use super::{
    AmfNames, Civic, Digits, Fix, Handle, Identity, Name, Numbering, Place, Push, Reporter, Route, ServingNode, SipLeg,
    Time, Token,
};

/// Who is calling, and all that is known of where they are.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Caller {
    /// The ids by which facts name the caller.
    pub anchors: Vec<Token>,
    /// What the network calls the handset, and so what a backend is asked about.
    pub identity: Identity,
    /// Each leg's identity, completed from the other facts. Any of them finds the caller.
    pub names: Vec<Identity>,
    /// The number as an upstream server wrote it, where that was ten bare digits.
    pub spelling: Option<Digits>,
    /// Another device is on the line with the same number, which is therefore in none of `names`.
    pub shares_number: bool,
    pub amf_names: Option<Box<AmfNames>>,
    /// Where the call began, or else where it was first seen.
    pub origin: Place,
    /// The cells in which the caller has been seen, and when; oldest first.
    pub cells: Vec<(Place, Time)>,
    /// The nodes that have served the caller; the latest first.
    pub serving: Vec<ServingNode>,
    /// When the call began, or is taken to have.
    pub began: Time,
    /// The last origination or other sign of life.
    pub active: Time,
    pub fixes: Vec<Fix>,
    /// Fixes that may be another caller's, and so count only inside the sector.
    pub unproven: Vec<Fix>,
    /// The latest address that came with no fix.
    pub address: Option<Arc<Civic>>,
}

impl Caller {
    /// The anchor that new facts use.
    pub fn anchor(&self) -> Token {
        self.anchors.first().copied().unwrap_or_default()
    }

    pub fn handset(&self) -> Identity {
        self.names.first().copied().unwrap_or_default()
    }

    pub fn goes_by(&self, name: &Identity, numbering: &Numbering) -> bool {
        self.names.iter().any(|own| numbering.is_same(own, name))
            || (self.shares_number
                && numbering.is_same(&self.identity, name)
                && !numbering.is_different(&self.handset(), name))
    }

    /// Adds the nodes that are new, behind those that are known.
    pub fn add_serving<'a>(&mut self, nodes: impl IntoIterator<Item = &'a ServingNode>) {
        for node in nodes {
            if !self.serving.iter().any(|known| known.is(node)) {
                self.serving.push(node.clone());
            }
        }
    }

    /// Takes over what a later call of the same handset has learned.
    pub fn learn_from(&mut self, later: &Self) {
        let earlier_nodes = std::mem::replace(&mut self.serving, later.serving.clone());
        self.add_serving(&earlier_nodes);
        self.identity = self.identity.joined(later.identity);
        self.amf_names = later.amf_names.clone().or(self.amf_names.take());
        self.address = later.address.clone().or(self.address.take());
        self.fixes.extend_from_slice(&later.fixes);
        self.cells.extend_from_slice(&later.cells);
        self.cells.sort_by_key(|(_, seen)| *seen);
    }
}

/// An emergency call that the network has reported.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Call {
    pub caller: Caller,
    /// Oldest first.
    pub handles: Vec<Handle>,
    /// Who has reported it, and when each first did.
    pub reporters: Vec<(Reporter, Time)>,
    /// The mobile identification number of a CDMA handset, which E2 passes on.
    pub min: Option<Digits>,
    /// The sector in which it is known to have begun.
    pub first_sector: Option<Digits>,
    /// The anchors of the bearers that have carried it, oldest first, and when the last of them ends.
    pub bearers: Vec<Token>,
    pub bearers_end: Time,
    pub expires: Time,
    /// When its handset began another call.
    pub redialled: Option<Time>,
    pub released: Option<Time>,
    pub sip_leg: Option<Box<SipLeg>>,
    /// Oldest first.
    pub pushes: Vec<Push>,
    /// By the id of each leg that has been routed, oldest first.
    pub routes: Vec<(Token, Route)>,
}

impl Call {
    /// When it was released, or else when it expires.
    pub fn ends(&self) -> Time {
        self.released.unwrap_or(self.expires)
    }

    /// Its handset seems to have dialled again, but nobody has released it. It is answered as if it were up.
    pub fn is_in_doubt(&self) -> bool {
        self.redialled.is_some() && self.released.is_none()
    }

    /// The anchors whose expiry a sign of life puts off.
    pub fn kept_alive(&self) -> Vec<Token> {
        let lent = self.bearers.iter().filter(|bearer| !self.caller.anchors.contains(bearer));
        self.caller.anchors.iter().chain(lent).copied().collect()
    }

    pub fn has_leg(&self, id: Token) -> bool {
        self.handles.iter().any(|handle| handle.id == id)
    }

    pub fn route_of(&self, leg: Token) -> Option<&Route> {
        self.routes.iter().find(|(id, _)| *id == leg).map(|(_, route)| route)
    }

    pub fn routed_to(&self) -> Option<Name> {
        self.routes.first().and_then(|(_, route)| route.psap.clone())
    }

    pub fn was_told_to(&self, node: &str) -> bool {
        self.handles.iter().any(|handle| handle.node == node)
    }
}

/// Whom the gateway is locating.
#[derive(Debug, Clone, PartialEq)]
pub enum Sought {
    Call(Call),
    /// A caller whose call nobody has reported.
    StandIn(Caller),
}

impl Sought {
    pub fn caller(&self) -> &Caller {
        match self {
            Self::Call(call) => &call.caller,
            Self::StandIn(caller) => caller,
        }
    }

    pub fn call(&self) -> Option<&Call> {
        match self {
            Self::Call(call) => Some(call),
            Self::StandIn(_) => None,
        }
    }

    /// The ESRD of a call event. One that an earlier query stated may be from an earlier call.
    pub fn reported_esrd(&self) -> Option<Digits> {
        self.call()?.caller.origin.esrd
    }
}
