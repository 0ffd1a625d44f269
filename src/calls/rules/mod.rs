//! From one caller's facts to that caller's calls, as a pure function of the set of facts.
//!
//! Read the files in this order:
//!
//! 1. `handsets` says which facts are about one handset.
//! 2. `legs` follows each reporter's account of a call.
//! 3. `joins` makes calls of the legs, and says when each is over.
//! 4. `filing` gives each call its keys, cells and fixes, and `handset_clock` dates the handset's own fixes.
//! 5. `find` says which call a query is about.

mod filing;
mod find;
mod handset_clock;
mod handsets;
mod joins;
mod legs;

use std::sync::Arc;
use std::time::Duration;

pub use filing::Callers;
pub use find::{Found, Nearness, by_name, held_key_since, lead_to};
pub use handset_clock::set_right;
pub use legs::last_use;

use self::handsets::Handsets;
use super::settings::Policy;
use crate::model::{Fact, Token};

/// An origination this soon after another is a repeat, and a report this soon before a call belongs to it.
pub const SAME_MOMENT: Duration = Duration::from_secs(10);

/// The facts that share an identity, directly or through each other.
pub struct Dossier {
    /// By time and then id, which is the only order that the rules ever see.
    facts: Vec<Arc<Fact>>,
}

impl Dossier {
    pub fn new(mut facts: Vec<Arc<Fact>>) -> Self {
        facts.sort_by_key(|fact| (fact.at, fact.id));
        facts.dedup_by_key(|fact| fact.id);
        Self { facts }
    }

    pub fn facts(&self) -> &[Arc<Fact>] {
        &self.facts
    }

    pub fn callers(&self, rules: &Policy) -> Callers {
        let handsets = Handsets::new(&self.facts, &rules.numbering);
        let legs = legs::follow(&self.facts, &handsets, rules);
        filing::file(&self.facts, &legs, &joins::join(&legs, rules), &handsets, rules)
    }

    /// The id and URI token of the leg that `told` would continue.
    pub fn handle_for(&self, told: &Fact, rules: &Policy) -> Option<(Token, Token)> {
        let mut facts = self.facts.clone();
        facts.push(Arc::new(told.clone()));
        let legs = legs::follow(&facts, &Handsets::new(&facts, &rules.numbering), rules);
        let first = legs.iter().find(|leg| leg.heard.contains(&told.id))?.handles.first()?;
        Some((first.id, first.uri_token))
    }
}
