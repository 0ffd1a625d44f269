//! Calls that are over, kept only so that their location URIs can answer until the time that they advertised.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use super::settings::{Phase, Settings};
use crate::model::{Call, Time, Token};

#[derive(Default)]
pub(super) struct Past {
    by_uri: HashMap<Token, Arc<Call>>,
    by_start: BTreeSet<(Time, Token)>,
}

impl Past {
    /// The first look at a call that has gone is the last that has its fixes.
    pub(super) fn keep(&mut self, calls: Vec<Call>, now: Time, settings: &Settings) {
        let is_wanted =
            |call: &Call| now < call.caller.began + settings.uri_life && settings.phase(call, now) == Phase::Gone;
        for call in calls.into_iter().filter(is_wanted).map(Arc::new) {
            for token in call.handles.iter().map(|handle| handle.uri_token) {
                self.by_uri.entry(token).or_insert_with(|| {
                    self.by_start.insert((call.caller.began, token));
                    Arc::clone(&call)
                });
            }
        }
    }

    pub(super) fn forget(&mut self, now: Time, settings: &Settings) {
        while let Some(&(began, token)) = self.by_start.first()
            && (began + settings.uri_life <= now || self.by_start.len() > settings.max)
        {
            self.by_start.pop_first();
            self.by_uri.remove(&token);
        }
    }

    pub(super) fn get(&self, token: Token) -> Option<Call> {
        self.by_uri.get(&token).map(|call| (**call).clone())
    }
}
