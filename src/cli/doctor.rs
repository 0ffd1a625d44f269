//! `gmlc doctor`.

use anyhow::{Result, ensure};
use serde_json::json;

use super::output::{self, counted, say};
use crate::model::printable;
use crate::node::{Config, doctor};
use crate::serve::ops::checks::{Checks, Level};

/// A configuration that cannot be loaded is a finding like any other.
pub(super) async fn run(config: Result<Config>, as_json: bool) -> Result<()> {
    let findings = match config {
        Ok(config) => doctor::examine(&config).await,
        Err(error) => {
            let mut checks = Checks::default();
            checks.add(
                "Configuration",
                "",
                Level::Harm,
                format!("{error:#}"),
                "The node cannot start until this is mended.",
            );
            checks.0
        }
    };
    let count = |level| findings.iter().filter(|finding| finding.level == level).count();
    let harms = count(Level::Harm);
    if as_json {
        output::json(&json!({"callers_suffer": harms > 0, "findings": findings}))?;
    } else {
        for finding in &findings {
            let word = ["ok", "notice", "problem", "HARM"][finding.level as usize];
            let subject = format!("{} {}", finding.topic, finding.name);
            say!("{word:8} {}: {}", subject.trim_end(), printable(&finding.state, usize::MAX))?;
            if !finding.action.is_empty() {
                say!("{:8} {}", "", finding.action)?;
            }
        }
        if harms == 0 {
            say!(
                "\nNo caller would suffer: {} and {}.",
                counted(count(Level::Problem), "problem"),
                counted(count(Level::Notice), "notice")
            )?;
        }
    }
    ensure!(harms == 0, "callers would suffer from {}", counted(harms, "finding"));
    Ok(())
}
