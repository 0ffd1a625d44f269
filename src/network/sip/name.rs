//! The Call-ID of a subscription, which names its call. So a NOTIFY finds that call after a restart, or at the mate.

use crate::model::Token;
use crate::wire::sip::DialogInfo;

#[derive(Clone, Copy)]
pub(super) struct Name {
    pub(super) leg: Token,
    /// A digest of the INVITE's Call-ID.
    pub(super) call: Token,
    /// It is for the one call, and not for all of the caller's.
    pub(super) is_specific: bool,
}

impl Name {
    pub(super) fn write(self, salt: Token) -> String {
        format!("{}-{}-{}{:.8}", self.leg, self.call, if self.is_specific { 's' } else { 'a' }, salt.to_string())
    }

    pub(super) fn read(call_id: &str) -> Option<Self> {
        let [leg, call, rest] = Vec::from_iter(call_id.splitn(3, '-'))[..] else { return None };
        Some(Self { leg: leg.parse().ok()?, call: call.parse().ok()?, is_specific: rest.starts_with('s') })
    }

    /// Leaves out the caller's other dialogs. If one cannot be told from this call's, the list is no longer full.
    pub(super) fn narrow(self, info: &mut DialogInfo) {
        info.is_full &= self.is_specific || info.dialogs.iter().all(|dialog| dialog.call_id.is_some());
        info.dialogs
            .retain(|dialog| dialog.call_id.as_ref().map_or(self.is_specific, |id| Token::of_text(id) == self.call));
    }
}
