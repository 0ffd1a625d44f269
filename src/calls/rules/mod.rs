//! From one caller's facts to that caller's calls, as a pure function of the set of facts.
//!
//! It has four steps, each in its own file: `handsets` says which facts are about one handset, `legs` follows each
//! reporter's account, `joins` makes calls of the legs, and `contents` gives each call its cells and fixes.
//! For `joins`, `carrying` says which of the core's legs carried each call, and `joined` when the call is over.
//! For `contents`, `reports` says whose a handset's report is.
//! `find` then says which call a query is about. In doubt a position is nobody's.

mod carrying;
mod contents;
mod filing;
mod find;
mod handset_clock;
mod handsets;
mod joined;
mod joins;
mod legs;
mod reports;

use std::sync::Arc;

pub use find::{Found, Nearness, by_handset, by_key, by_token, has_rival, stand_in};
pub use handset_clock::set_right;
pub use handsets::Crowd;

use self::handsets::Handsets;
use super::settings::Rules;
use crate::model::{Call, Fact, Order, Token};

/// The facts that share an identity, directly or through each other.
pub struct Dossier {
    /// By time and then id, which is the only order that the rules ever see.
    facts: Vec<Arc<Fact>>,
    crowd: Crowd,
}

impl Dossier {
    pub fn new(mut facts: Vec<Arc<Fact>>, crowd: Crowd) -> Self {
        facts.order_by_key(|fact| (fact.at, fact.id));
        facts.dedup_by_key(|fact| fact.id);
        Self { facts, crowd }
    }

    pub fn facts(&self) -> &[Arc<Fact>] {
        &self.facts
    }

    /// The calls, oldest first, and after them the callers whom only queries have named.
    pub fn calls(&self, rules: &Rules) -> Vec<Call> {
        let handsets = Handsets::new(&self.facts, &rules.numbering, self.crowd);
        let legs = legs::follow(&self.facts, &handsets, &rules.settings);
        let joined = joins::join(&legs, &handsets, &rules.settings);
        contents::fill(&self.facts, &legs, &joined, &handsets, &rules.settings)
    }

    /// The id and URI token of the leg that `told` would continue.
    pub fn handle_for(&self, told: &Fact, rules: &Rules) -> Option<(Token, Token)> {
        let mut facts = self.facts.clone();
        facts.push(Arc::new(told.clone()));
        let handsets = Handsets::new(&facts, &rules.numbering, self.crowd);
        let legs = legs::follow(&facts, &handsets, &rules.settings);
        let first = legs.iter().find(|leg| leg.heard.contains(&told.id))?.handles.first()?;
        Some((first.id, first.uri_token))
    }
}
