//! What the NOTIFYs about one call come to, in whatever order and however often they arrive (RFC 4235).

use std::collections::BTreeMap;

use crate::model::Token;
use crate::wire::sip::{Dialog, DialogState};

const MAX_DIALOGS: usize = 256;

/// A NOTIFY's place among those of its subscription.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct Turn {
    pub(super) subscription: Token,
    /// Its CSeq, and its document's version.
    pub(super) number: (u32, u64),
}

impl Turn {
    fn is_before(self, other: Self) -> bool {
        self.subscription == other.subscription && self.number < other.number
    }
}

/// How a dialog stands. A call stands as the last of its dialogs in this order does.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Standing {
    /// Nothing has been said of the latest attempt.
    #[default]
    Unknown,
    /// It ended unanswered, and another attempt may follow.
    Failed,
    /// It was answered, and has ended.
    Over,
    /// It goes on in a dialog that cannot be seen.
    Replaced,
    Ringing,
    Answered,
}

#[derive(Default)]
pub(super) struct Dialogs {
    by_id: BTreeMap<Token, (Standing, Turn)>,
    last_full: Turn,
}

/// Stands for the dialog that was answered before this node began to follow the call.
const UNSEEN: Token = Token([0; 16]);

impl Dialogs {
    pub(super) fn answered_unseen() -> Self {
        Self { by_id: BTreeMap::from([(UNSEEN, (Standing::Answered, Turn::default()))]), ..Self::default() }
    }

    pub(super) fn standing(&self) -> Standing {
        self.by_id.values().map(|&(standing, _)| standing).max().unwrap_or_default()
    }

    /// Whatever is said later of the end of an earlier attempt says nothing of this one.
    pub(super) fn begin_attempt(&mut self) {
        self.by_id.values_mut().for_each(|(standing, _)| *standing = Standing::Unknown);
    }

    /// `is_full` says that a dialog which is not `listed` has ended.
    pub(super) fn take(&mut self, listed: &[Dialog], is_full: bool, turn: Turn) {
        if turn.is_before(self.last_full) {
            return;
        }
        for dialog in listed {
            self.take_one(dialog, turn);
        }
        if is_full {
            self.last_full = turn;
            let ids = Vec::from_iter(listed.iter().map(|dialog| Token::of_text(&dialog.id)));
            for (_, (standing, heard)) in self.by_id.iter_mut().filter(|(id, _)| !ids.contains(id)) {
                *standing = if turn.is_before(*heard) { *standing } else { standing.ended() };
            }
        }
        if self.by_id.len() > MAX_DIALOGS {
            self.by_id.retain(|_, (standing, heard)| *heard == turn || *standing == Standing::Answered);
        }
    }

    fn take_one(&mut self, Dialog { id, state, .. }: &Dialog, turn: Turn) {
        let id = Token::of_text(id);
        let mut known = self.by_id.get(&id).copied();
        if known.is_some_and(|(_, heard)| turn.is_before(heard)) {
            return;
        }
        if known.is_none() && !matches!(state, DialogState::Early | DialogState::Refused) {
            known = self.by_id.remove(&UNSEEN);
        }
        let standing = match (state, known) {
            (DialogState::Confirmed, _) => Standing::Answered,
            (DialogState::Replaced, _) => Standing::Replaced,
            // Some notifiers give each attempt the same id, and another subscription may lag behind.
            (DialogState::Early, Some((Standing::Answered, _))) => return,
            (DialogState::Refused, Some((Standing::Answered, heard))) if heard.subscription != turn.subscription => {
                return;
            }
            (DialogState::Early, _) => Standing::Ringing,
            (_, Some((standing, _))) => standing.ended(),
            (_, None) => Standing::Failed,
        };
        if standing == Standing::Answered {
            self.by_id.retain(|_, (other, _)| *other != Standing::Replaced);
        }
        self.by_id.insert(id, (standing, turn));
    }
}

impl Standing {
    fn ended(self) -> Self {
        match self {
            Self::Answered => Self::Over,
            Self::Ringing => Self::Failed,
            _ => self,
        }
    }
}
