//! What the NOTIFYs about one call come to, in whatever order and however often they arrive (RFC 4235).

use std::collections::{BTreeMap, BTreeSet};

use crate::model::{Progress, Token};
use crate::wire::sip::{Dialog, DialogInfo, DialogState, Message};

const MAX_DIALOGS: usize = 256;

/// A NOTIFY's place among those of its subscription.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct Turn {
    subscription: Token,
    /// Its CSeq, and its document's version.
    number: (u32, u64),
}

impl Turn {
    pub(super) fn of(notify: &Message, info: &DialogInfo) -> Self {
        let tag = notify.from().tag.clone().unwrap_or_default();
        let subscription = Token::of_text(&format!("{} {tag}", notify.call_id()));
        Self { subscription, number: (notify.sequence().map_or(0, |(number, _)| number), info.version) }
    }

    fn is_before(self, other: Self) -> bool {
        self.subscription == other.subscription && self.number < other.number
    }
}

/// What a NOTIFY says of the dialogs that it does not list.
#[derive(Clone, Copy)]
pub(super) enum Extent {
    /// Nothing.
    Partial,
    /// They have ended.
    Full,
    /// It says that the call is gone. With the end of one dialog, that ends those which only ring.
    Last,
}

/// Whether the partial states that have come add up to the whole.
#[derive(Default)]
struct Picture {
    subscription: Token,
    /// No version of that subscription's document is missing up to this one. The first is 0, or for some notifiers 1.
    whole_to: u64,
    /// The versions that have overtaken another.
    ahead: BTreeSet<u64>,
    /// Something is missing that only a full state can supply.
    needs_full: bool,
}

impl Picture {
    fn take(&mut self, Turn { subscription, number: (_, version) }: Turn, is_full: bool) {
        if subscription != self.subscription {
            *self = Self { subscription, needs_full: !self.is_whole(), ..Self::default() };
        }
        if is_full {
            self.whole_to = self.whole_to.max(version);
        } else if self.ahead.len() < MAX_DIALOGS {
            self.ahead.insert(version);
        }
        while let Some(&next) = self.ahead.first().filter(|&&next| next <= self.whole_to.saturating_add(1)) {
            self.whole_to = self.whole_to.max(next);
            self.ahead.pop_first();
        }
    }

    fn take_as_whole(&mut self) {
        self.needs_full = false;
        self.whole_to = std::mem::take(&mut self.ahead).pop_last().unwrap_or(self.whole_to);
    }

    fn is_whole(&self) -> bool {
        self.ahead.is_empty() && !self.needs_full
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
    /// It was last said to ring before another fork was over. It may yet answer, but a loser's end is not always told.
    Outrun,
    /// It seems to be over, but a full state might show a dialog that is up.
    Incomplete,
    /// It goes on in a dialog that cannot be seen.
    Replaced,
    Ringing,
    Answered,
}

#[derive(Default)]
pub(super) struct Dialogs {
    by_id: BTreeMap<Token, (Standing, Turn)>,
    last_full: Turn,
    /// The NOTIFY that said that the call is gone.
    gone: Option<Turn>,
    picture: Picture,
}

/// Stands for a dialog that began before this node could follow it.
const UNSEEN: Token = Token([0; 16]);

impl Dialogs {
    /// `progress` is what was known of the call before this node began to follow it.
    pub(super) fn new(progress: Option<Progress>) -> Self {
        let standing = progress
            .map(|progress| if progress == Progress::Answered { Standing::Answered } else { Standing::Ringing });
        Self {
            by_id: BTreeMap::from_iter(standing.map(|it| (UNSEEN, (it, Turn::default())))),
            picture: Picture { needs_full: standing.is_some(), ..Picture::default() },
            ..Self::default()
        }
    }

    pub(super) fn standing(&self) -> Standing {
        match self.standing_as_told() {
            Standing::Failed | Standing::Over | Standing::Outrun if !self.picture.is_whole() => Standing::Incomplete,
            standing => standing,
        }
    }

    /// How the call stands if no NOTIFY is missing.
    pub(super) fn standing_as_told(&self) -> Standing {
        self.by_id.values().map(|&(standing, _)| standing).max().unwrap_or_default()
    }

    /// Whether a NOTIFY has been overtaken, or lost.
    pub(super) fn has_gap(&self) -> bool {
        !self.picture.ahead.is_empty()
    }

    /// Whatever is said later of the end of an earlier attempt says nothing of this one.
    pub(super) fn begin_attempt(&mut self) {
        for (standing, _) in self.by_id.values_mut().filter(|(standing, _)| *standing != Standing::Answered) {
            *standing = Standing::Unknown;
        }
    }

    pub(super) fn end_unseen(&mut self) {
        self.by_id.entry(UNSEEN).or_insert((Standing::Failed, Turn::default()));
    }

    pub(super) fn take(&mut self, info: &DialogInfo, extent: Extent, turn: Turn) {
        let listed = &info.dialogs;
        self.picture.take(turn, info.is_full);
        if turn.is_before(self.last_full) {
            return;
        }
        // Some notifiers give each attempt and each fork the same id. The one that is up then speaks for them all.
        let is_up = |dialog: &Dialog| matches!(dialog.state, DialogState::Early | DialogState::Confirmed);
        for dialog in
            listed.iter().filter(|it| is_up(it) || !listed.iter().any(|other| other.id == it.id && is_up(other)))
        {
            self.take_one(dialog, turn);
        }
        match (extent, self.standing_as_told()) {
            (Extent::Full, _) => {
                (self.last_full, self.picture.needs_full) = (turn, false);
                self.end_all_but(listed, turn);
            }
            (Extent::Partial, _) | (Extent::Last, Standing::Answered) => {}
            (Extent::Last, Standing::Ringing) if listed.is_empty() => {}
            (Extent::Last, told) => {
                self.gone = self.gone.filter(|_| listed.is_empty()).or(Some(turn));
                self.end_all_but(listed, turn);
                if listed.is_empty() || self.standing_as_told() == Standing::Over {
                    self.picture.take_as_whole();
                } else {
                    // The notifier may have meant only the fork that it named, so any other gets time to show itself.
                    self.picture.needs_full |= told == Standing::Ringing;
                }
            }
        }
        self.mark_outrun(turn);
        if self.by_id.len() > MAX_DIALOGS {
            self.by_id.retain(|_, (standing, heard)| *heard == turn || *standing == Standing::Answered);
        }
    }

    fn end_all_but(&mut self, listed: &[Dialog], turn: Turn) {
        let ids = Vec::from_iter(listed.iter().map(|dialog| Token::of_text(&dialog.id)));
        for (id, (standing, heard)) in &mut self.by_id {
            if !ids.contains(id) && !turn.is_before(*heard) {
                *standing = standing.ended();
            }
        }
    }

    /// Once a dialog is over, another rings only if this NOTIFY says so, and was not sent before that end.
    fn mark_outrun(&mut self, turn: Turn) {
        let over = self.by_id.values().filter(|(standing, _)| *standing == Standing::Over);
        let Some(is_late) = over.map(|&(_, ended)| turn.is_before(ended)).max() else { return };
        for (standing, heard) in self.by_id.values_mut() {
            if *standing == Standing::Ringing && (*heard != turn || is_late) {
                *standing = Standing::Outrun;
            }
        }
    }

    fn take_one(&mut self, Dialog { id, state, .. }: &Dialog, turn: Turn) {
        let id = Token::of_text(id);
        let mut known = self.by_id.get(&id).copied();
        if known.is_some_and(|(_, heard)| turn.is_before(heard)) {
            return;
        }
        let is_unseen_answered = self.by_id.get(&UNSEEN).is_some_and(|(standing, _)| *standing == Standing::Answered);
        if known.is_none() && !(is_unseen_answered && matches!(state, DialogState::Early | DialogState::Refused)) {
            known = self.by_id.remove(&UNSEEN);
        }
        let standing = match (state, known) {
            (DialogState::Confirmed, _) => Standing::Answered,
            (DialogState::Replaced, _) => Standing::Replaced,
            // This may be about an earlier attempt with the same id, if another subscription lags behind.
            (DialogState::Early, Some((Standing::Answered, _))) => return,
            (DialogState::Refused, Some((Standing::Answered, heard))) if heard.subscription != turn.subscription => {
                return;
            }
            // Either a request in the dialog has failed and ended it, or a fork with the same id has lost.
            (DialogState::Refused, Some((Standing::Answered, _))) => {
                self.picture.needs_full = true;
                Standing::Over
            }
            (DialogState::Early, Some((Standing::Outrun, heard))) if heard == turn => return,
            (DialogState::Early, _) if self.gone.is_some_and(|gone| turn.is_before(gone)) => return,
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
            Self::Ringing | Self::Outrun => Self::Failed,
            _ => self,
        }
    }
}
