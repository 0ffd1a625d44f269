//! What the gateway keeps of a call that came by SIP, so that either node can ask after it at any time.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::{Name, Token};

/// Where an IMS core takes requests.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Hop {
    pub address: SocketAddr,
    /// TCP, and not UDP.
    pub is_stream: bool,
}

/// One INVITE's attempt at a call.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Attempt {
    /// Its CSeq, which is higher for each retry.
    pub number: u32,
    /// A digest of its Call-ID.
    pub call: Token,
    /// Its Call-ID and From tag, if it has both and they are short enough to keep.
    pub named: Option<(String, String)>,
    /// The caller's URI.
    pub resource: Option<String>,
    pub hop: Hop,
    /// The host and port at which it reached the node.
    pub listener: Name,
}

/// How far the IMS core says that a call has got.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Progress {
    Ringing,
    Answered,
}

/// A call's SIP leg, for as long as the IMS core could still say that it is up.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct SipLeg {
    pub id: Token,
    pub progress: Option<Progress>,
    /// The E-CSCF that has shown the call. Only its leaving the call out means anything.
    pub witness: Option<Hop>,
}
