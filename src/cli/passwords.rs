//! `gmlc client rotate`, `retire` and `list`: changing a password without cutting an ALI off.

use std::collections::BTreeSet;
use std::io::{BufRead, IsTerminal, Read};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde_json::json;
use tokio::time::{Instant, sleep};

use super::admin::Admin;
use super::client_edit::{describe, no_such};
use super::output::{self, note, say};
use crate::clients::passwords::{self, PasswordError};
use crate::host::clock::{self, span};
use crate::model::{Client, Name, Password, PasswordUse, Time};
use crate::node::status;
use crate::store::NodeRow;

/// A node that has not reported for this long, and is nobody's mate, has been taken out of service.
const FORGOTTEN: Duration = Duration::from_secs(7 * 86_400);

/// The first line of standard input, which is not echoed at a terminal.
/// The password to log in with: from GMLC_PASSWORD, or else from standard input.
pub(super) fn login_password(from_stdin: bool) -> Result<String> {
    let password = std::env::var("GMLC_PASSWORD").ok().filter(|_| !from_stdin).map_or_else(read_password, Ok)?;
    anyhow::ensure!(!password.is_empty(), "no password: give it on standard input, or in GMLC_PASSWORD");
    Ok(password)
}

fn read_password() -> Result<String> {
    if std::io::stdin().is_terminal() {
        return rpassword::prompt_password("Password: ").context("cannot read the password");
    }
    let mut line = String::new();
    std::io::stdin()
        .lock()
        .take(1024)
        .read_line(&mut line)
        .context("cannot read the password from standard input as UTF-8")?;
    Ok(line.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).to_owned())
}

pub(super) fn new_password(from_stdin: bool) -> Result<String> {
    if from_stdin { read_password() } else { Ok(passwords::generate()) }
}

pub(super) async fn rotate(
    admin: &mut Admin<'_>,
    id: &Name,
    overlap: Option<Duration>,
    from_stdin: bool,
    compromised: bool,
) -> Result<()> {
    let (password, now) = (new_password(from_stdin)?, clock::now());
    let new = passwords::hash(&password, now)?;
    let until = match overlap {
        None => format!("works too, until `gmlc client retire {id}`"),
        Some(Duration::ZERO) => "ends now".to_owned(),
        Some(overlap) => format!("ends at {:.0}, even if it is still in use", now + overlap),
    };
    let rotate = |client: &mut Client| {
        if passwords::matches(&password, &client.password.hash) {
            bail!("the new password is the same as the current one");
        }
        passwords::rotate(client, new.clone(), overlap, compromised, now)?;
        Ok(format!(
            "rotated the {}password of client {id}; the old one {until}",
            if compromised { "compromised " } else { "" }
        ))
    };
    admin.change_client(id, rotate).await?;
    note!(
        "Rotated. The old password {until}.{}",
        if from_stdin { "" } else { " This is the new one, which cannot be shown again:" }
    );
    if from_stdin { Ok(()) } else { say!("{password}") }
}

pub(super) async fn retire(admin: &mut Admin<'_>, id: &Name, force: bool) -> Result<()> {
    let client = admin
        .db
        .list::<Client>()
        .await?
        .items
        .into_iter()
        .find(|client| client.id == *id)
        .with_context(|| no_such(id))?;
    let old = client.live_old_password(clock::now()).ok_or_else(|| PasswordError::NoOld(id.clone()))?;
    if !force {
        let silent = await_reports(admin).await?;
        passwords::check_retirement(&admin.db.password_uses(&old.id).await?, &silent, clock::now())?;
    }
    let retire = |client: &mut Client| {
        client.old_password.take_if(|current| current.id == old.id).ok_or_else(|| PasswordError::NoOld(id.clone()))?;
        Ok(format!("retired the old password of client {id}{}", if force { " by force" } else { "" }))
    };
    admin.change_client(id, retire).await?;
    note!("Retired the old password of {id}.");
    Ok(())
}

/// The nodes whose use of a password matters: those in service, and their mates.
fn in_service(admin: &Admin<'_>, rows: &[NodeRow], now: Time) -> BTreeSet<Name> {
    let recent = rows.iter().filter(|row| now.since(row.seen) < FORGOTTEN || row.name == admin.config.node.name);
    let mate = admin.config.pair.as_ref().filter(|_| !rows.is_empty()).map(|pair| pair.mate_name.clone());
    let node = &admin.config.node;
    let running = status::is_running(&node.state_dir);
    let mut names: BTreeSet<Name> =
        recent.flat_map(|row| [Some(row.name.clone()), row.mate.clone()]).chain([mate]).flatten().collect();
    // A node that says that it stopped may since have started without the database. Only on its own host can that be known.
    match running {
        Some(true) => drop(names.insert(node.name.clone())),
        Some(false) if rows.iter().any(|row| row.name == node.name && row.stopped) => drop(names.remove(&node.name)),
        _ => {}
    }
    names
}

/// Waits for every node to report what it has seen up to now, and names those that do not.
async fn await_reports(admin: &mut Admin<'_>) -> Result<Vec<Name>> {
    let before = admin.db.nodes().await?;
    let (mut silent, limit) = (in_service(admin, &before, clock::now()), Instant::now() + Duration::from_secs(3));
    loop {
        // Two beats, as the first may have been gathered before this command began.
        let first_beat = |name: &Name| before.iter().find(|row| row.name == *name).map_or(0, |row| row.beat);
        for row in admin.db.nodes().await?.iter().filter(|row| row.beat >= first_beat(&row.name) + 2) {
            silent.remove(&row.name);
        }
        if silent.is_empty() || Instant::now() >= limit {
            return Ok(silent.into_iter().collect());
        }
        sleep(Duration::from_millis(100)).await;
    }
}

pub(super) async fn list(admin: &mut Admin<'_>, as_json: bool) -> Result<()> {
    let are_none = admin.latest::<Client>().await?.items.is_empty();
    let (mut clients, now) = (admin.db.list::<Client>().await?.items, clock::now());
    clients.sort_by(|a, b| a.id.cmp(&b.id));
    let (mut objects, mut rows) =
        (Vec::new(), vec![output::header(["Client", "Settings", "Password", "Last used", "By", "Node"])]);
    for client in &clients {
        let mut described = Vec::new();
        for (role, password) in [("current", Some(&client.password)), ("old", client.live_old_password(now))] {
            let Some(password) = password else { continue };
            let uses = admin.db.password_uses(&password.id).await?;
            let first =
                if described.is_empty() { [client.id.to_string(), describe(client)] } else { Default::default() };
            rows.extend(password_rows(first, role, password, &uses, now));
            described.push(json!({"role": role, "created": password.created, "ends": password.ends, "uses": uses}));
        }
        objects.push(json!({
            "id": client.id, "class": client.class, "profile": client.profile, "allow": client.allow, "subscribers": client.subscribers,
            "rate": client.rate, "certificates": client.certificates, "confidence": client.confidence, "circle": client.circle,
            "caller_location": client.caller_location, "flat_shapes": client.flat_shapes, "privacy": client.privacy,
            "may_locate": client.may_locate,
            "rotated": client.rotated, "passwords": described,
        }));
    }
    let nodes = admin.db.nodes().await?;
    let reporting = |name: &Name| {
        nodes.iter().any(|row| row.name == *name && !row.stopped && now.since(row.seen) < Duration::from_secs(10))
    };
    for name in in_service(admin, &nodes, now).iter().filter(|name| !reporting(name)) {
        note!("warning: node {name} is not reporting, so its use of passwords may be missing");
    }
    match () {
        () if as_json => output::json(&objects),
        () if are_none => {
            note!("There are no clients in {}. Add one with `gmlc client add`.", admin.place);
            Ok(())
        }
        () => output::table(&rows),
    }
}

fn password_rows(
    [mut id, mut settings]: [String; 2],
    role: &str,
    password: &Password,
    uses: &[PasswordUse],
    now: Time,
) -> Vec<Vec<String>> {
    let end = password.ends.map(|ends| format!(", ends in {}", span(ends.since(now)))).unwrap_or_default();
    let mut label = format!("{role}, {} old{end}", span(now.since(password.created)));
    let uses = uses
        .iter()
        .take(8)
        .map(|each| [format!("{} ago", span(now.since(each.at))), each.by.to_string(), each.node.to_string()]);
    let mut uses: Vec<[String; 3]> = uses.collect();
    uses.extend(uses.is_empty().then(|| ["never".to_owned(), String::new(), String::new()]));
    uses.into_iter()
        .map(|columns| [&mut id, &mut settings, &mut label].map(std::mem::take).into_iter().chain(columns).collect())
        .collect()
}
