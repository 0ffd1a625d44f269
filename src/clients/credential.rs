use std::net::IpAddr;
use std::sync::OnceLock;

use compact_str::format_compact;
use parking_lot::Mutex;

use crate::model::{Asker, Name, Password, PasswordUse, Time};

const MAX_SENDERS: usize = 32;

/// One stored password, and what this process has learned of it.
pub(super) struct Credential {
    pub(super) id: Name,
    pub(super) hash: String,
    /// The keyed hash of the one password that matches, once Argon2 has confirmed it.
    pub(super) verified: OnceLock<blake3::Hash>,
    uses: Mutex<Vec<Use>>,
}

struct Use {
    service_id: Option<Name>,
    address: Option<IpAddr>,
    at: Time,
    reported: bool,
}

impl Credential {
    pub(super) fn new(password: &Password) -> Self {
        Self { id: password.id.clone(), hash: password.hash.clone(), verified: OnceLock::new(), uses: Mutex::default() }
    }

    /// Once the right password is known, every other is known to be wrong. The comparison takes constant time.
    pub(super) fn knows(&self, fingerprint: &blake3::Hash) -> Option<bool> {
        self.verified.get().map(|verified| verified == fingerprint)
    }

    pub(super) fn note_use(&self, asker: &Asker, at: Time) {
        let mut uses = self.uses.lock();
        if let Some(known) =
            uses.iter_mut().find(|each| each.address == asker.address && each.service_id == asker.service_id)
        {
            (known.at, known.reported) = (at, false);
            return;
        }
        if uses.len() == MAX_SENDERS {
            uses.sort_by_key(|each| std::cmp::Reverse(each.at));
            uses.pop();
        }
        uses.push(Use { service_id: asker.service_id.clone(), address: asker.address, at, reported: false });
    }

    pub(super) fn last_used(&self) -> Option<Time> {
        self.uses.lock().iter().map(|each| each.at).max()
    }

    pub(super) fn take_uses(&self, node: &Name, all: bool) -> Vec<PasswordUse> {
        let mut uses = self.uses.lock();
        let due =
            uses.iter_mut().filter_map(|each| (!std::mem::replace(&mut each.reported, true) || all).then_some(&*each));
        due.map(|each| {
            let address = each.address.map(|address| address.to_string()).unwrap_or_default();
            let by = each.service_id.as_ref().map_or(Name::from(&address), |id| format_compact!("{id} at {address}"));
            PasswordUse { password_id: self.id.clone(), node: node.clone(), by, at: each.at }
        })
        .collect()
    }
}
