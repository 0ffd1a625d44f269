//! The body of a NOTIFY about dialogs (RFC 4235).

use crate::wire::xml::{self, Document, Element};

const MAX_DIALOGS: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum DialogState {
    /// Being set up.
    Early,
    /// Established, or replaced by another dialog of the same call.
    Up,
    /// The attempt was refused, and one to the next Contact may follow.
    Failed,
    /// It has ended, and the notifier does not say why.
    Ended,
    Terminated,
}

impl DialogState {
    pub fn is_open(self) -> bool {
        matches!(self, Self::Early | Self::Up)
    }
}

#[derive(Debug, Default)]
pub struct DialogInfo {
    /// It lists every dialog, and not only those that have changed.
    pub is_full: bool,
    /// Each with its id, and the Call-ID if it states one.
    pub dialogs: Vec<(String, Option<String>, DialogState)>,
}

/// An empty body says nothing, which is no fault.
pub fn read_dialog_info(body: &[u8]) -> Result<DialogInfo, String> {
    if body.trim_ascii().is_empty() {
        return Ok(DialogInfo::default());
    }
    let text = xml::decode(body);
    let document = Document::parse(&text).map_err(|error| error.to_string())?;
    let root = Some(document.root()).filter(|root| root.is("dialog-info")).ok_or("it is not a dialog-info document")?;
    let read = |dialog: Element<'_>| {
        let state = dialog.child("state")?;
        let is_refusal =
            state.attribute("code").is_some_and(|code| code.parse().is_ok_and(|code: u16| code >= 300 && code != 487));
        let state = match state.attribute("event").as_deref() {
            _ if state.text().eq_ignore_ascii_case("confirmed") => DialogState::Up,
            _ if !state.text().eq_ignore_ascii_case("terminated") => DialogState::Early,
            Some("replaced") => DialogState::Up,
            Some("rejected") => DialogState::Failed,
            _ if is_refusal => DialogState::Failed,
            None if state.attribute("code").is_none() => DialogState::Ended,
            _ => DialogState::Terminated,
        };
        Some((dialog.attribute("id").unwrap_or_default().into(), dialog.attribute("call-id").map(Into::into), state))
    };
    Ok(DialogInfo {
        is_full: root.attribute("state").is_none_or(|state| state != "partial"),
        dialogs: root.children().filter(|child| child.is("dialog")).filter_map(read).take(MAX_DIALOGS).collect(),
    })
}
