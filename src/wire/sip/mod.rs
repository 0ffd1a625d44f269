//! SIP (RFC 3261), as much of it as a redirect server and a subscriber to dialogs need.

mod access;
mod contact;
mod dialog_info;
mod invite;
mod message;
mod write;

pub use contact::{Fields, Template, check_route_uri, contact};
pub use dialog_info::{Dialog, DialogInfo, DialogState, read_dialog_info};
pub use invite::read_invite;
pub use message::{Frame, MAX_BODY_BYTES, Message, Party, Start, frame, parameter};
pub use write::{Subscribe, charging_vector, respond};

#[cfg(test)]
mod tests;
