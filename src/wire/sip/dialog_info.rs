//! The body of a NOTIFY about dialogs (RFC 4235).

use crate::wire::xml::{self, Document, Element};

const MAX_DIALOGS: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum DialogState {
    /// Being set up.
    Early,
    Confirmed,
    /// Another dialog carries the call on, perhaps under another Call-ID.
    Replaced,
    /// It was rejected or cancelled, or has a code of failure, and so may never have been answered.
    Refused,
    /// It has ended for any other cause, or for none that is given.
    Ended,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Dialog {
    pub id: String,
    pub call_id: Option<String>,
    pub state: DialogState,
}

#[derive(Debug, Default)]
pub struct DialogInfo {
    pub version: u64,
    /// It lists every dialog, and not only those that have changed or could be read.
    pub is_full: bool,
    pub dialogs: Vec<Dialog>,
}

/// An empty body says nothing, which is no fault.
pub fn read_dialog_info(body: &[u8]) -> Result<DialogInfo, String> {
    if body.trim_ascii().is_empty() {
        return Ok(DialogInfo::default());
    }
    let text = xml::decode(body);
    let document = Document::parse(&text).map_err(|error| error.to_string())?;
    let root = Some(document.root()).filter(|root| root.is("dialog-info")).ok_or("it is not a dialog-info document")?;
    let listed = || root.children().filter(|child| child.is("dialog"));
    let dialogs = Vec::from_iter(listed().filter_map(read_dialog).take(MAX_DIALOGS));
    Ok(DialogInfo {
        version: root.attribute("version").and_then(|version| version.parse().ok()).unwrap_or_default(),
        is_full: root.attribute("state").is_some_and(|state| state == "full") && dialogs.len() == listed().count(),
        dialogs,
    })
}

fn read_dialog(dialog: Element<'_>) -> Option<Dialog> {
    let state = dialog.child("state")?;
    let has_failed = state.attribute("code").is_some_and(|code| code.parse().is_ok_and(|code: u16| code >= 300));
    let state = match state.attribute("event").as_deref() {
        _ if state.text().eq_ignore_ascii_case("confirmed") => DialogState::Confirmed,
        _ if !state.text().eq_ignore_ascii_case("terminated") => DialogState::Early,
        Some("replaced") => DialogState::Replaced,
        Some("rejected" | "cancelled") => DialogState::Refused,
        _ if has_failed => DialogState::Refused,
        _ => DialogState::Ended,
    };
    let (id, call_id) =
        (dialog.attribute("id").unwrap_or_default().into(), dialog.attribute("call-id").map(Into::into));
    Some(Dialog { id, call_id, state })
}
