//! Changing one client in the database, and saying what it is.

use anyhow::{Context, Result, bail};

use super::admin::{Admin, Edit};
use crate::geo::Confidence;
use crate::model::{Class, Client, Name, Profile};
use crate::store::StoreError;

pub(super) fn no_such(id: &str) -> String {
    format!("there is no client {id}: `gmlc client list` shows those that exist")
}

pub(super) fn describe(client: &Client) -> String {
    fn list(label: &str, items: &[impl ToString]) -> Option<String> {
        (!items.is_empty())
            .then(|| format!("{label} {}", items.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ")))
    }
    let etsi = client.profile == Profile::Etsi;
    let parts = [
        Some(client.class.to_string()),
        etsi.then(|| {
            format!(
                "etsi {} at {}%",
                if client.circle { "circle" } else { "ellipse" },
                client.confidence.unwrap_or(Confidence::NINETY).percent()
            )
        }),
        (etsi && client.caller_location).then(|| "with street addresses".to_owned()),
        client.flat_shapes.then(|| "flat shapes".to_owned()),
        (!client.may_locate.is_nobody()).then(|| format!("may locate {}", client.may_locate)),
        list("from", &client.allow),
        list("subscribers", &client.subscribers),
        (client.class == Class::Commercial || !client.subscribers.is_empty())
            .then(|| format!("privacy {}", client.privacy)),
        client.rate.map(|rate| format!("{rate} a second")),
        list("certificate", &client.certificates.iter().map(|each| each.get(..12).unwrap_or(each)).collect::<Vec<_>>()),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

impl Admin<'_> {
    /// `edit` gives the client as it is to be, and what to record. It runs again if someone else's change comes between.
    pub(super) async fn edit_client(
        &mut self,
        id: &Name,
        edit: impl Fn(Option<Client>) -> Result<(Option<Client>, String)>,
    ) -> Result<Option<Client>> {
        for _ in 0..50 {
            let listing = self.latest::<Client>().await?;
            let (client, what) =
                edit(listing.items.iter().find(|client| client.id == *id).map(|client| (**client).clone()))?;
            let certificates = client.as_ref().map_or(&[][..], |client| &client.certificates);
            if let Some(other) = listing
                .items
                .iter()
                .find(|other| other.id != *id && other.certificates.iter().any(|each| certificates.contains(each)))
            {
                bail!("that certificate already identifies client {}", other.id);
            }
            let remove = Vec::from_iter(client.is_none().then(|| id.to_string()));
            match self
                .apply(Edit {
                    based_on: listing.revision,
                    put: client.as_slice(),
                    remove: &remove,
                    what,
                    client: Some(id.clone()),
                })
                .await
            {
                Err(StoreError::Conflict) => {}
                done => return Ok(done.map(|()| client)?),
            }
        }
        Err(StoreError::Conflict.into())
    }

    /// The same for a client that must exist, and stays.
    pub(super) async fn change_client(
        &mut self,
        id: &Name,
        change: impl Fn(&mut Client) -> Result<String>,
    ) -> Result<Client> {
        let edit = |known: Option<Client>| {
            let mut client = known.with_context(|| no_such(id))?;
            change(&mut client).map(|what| (Some(client), what))
        };
        self.edit_client(id, edit).await?.with_context(|| no_such(id))
    }
}
