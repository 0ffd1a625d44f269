//! The shape of the project itself, and what it ships.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::rig::*;

/// From the bottom up. A module may use only those on lower floors.
const FLOORS: &[&[&str]] = &[
    &["geo"],
    &["model"],
    &["host"],
    &["store", "wire"],
    &["clients", "cells", "psaps", "calls", "audit"],
    &["gateway", "desk"],
    &["serve", "network"],
    &["node", "sim"],
    &["cli"],
];

fn files(folder: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

#[test]
fn each_floor_uses_only_those_below_and_the_codecs_touch_nothing() {
    let floor = |module: &str| {
        FLOORS.iter().position(|floor| floor.contains(&module)).unwrap_or_else(|| panic!("{module:?} is on no floor"))
    };
    let source = project_file("src");
    for path in files(&source).iter().filter(|path| path.parent() != Some(&source)) {
        let module = path.strip_prefix(&source).unwrap().iter().next().unwrap().to_str().unwrap();
        let text = std::fs::read_to_string(path).unwrap();
        for used in
            text.split("crate::").skip(1).map(|rest| rest.split(|c: char| !c.is_ascii_lowercase()).next().unwrap())
        {
            assert!(used == module || floor(used) < floor(module), "{} uses {used}", path.display());
        }
        if ["geo", "model", "wire"].contains(&module) {
            for banned in ["tokio", "sqlx", "crate::host", "std::fs", "TcpStream", "SystemTime", "Instant", "::now()"] {
                assert!(!text.contains(banned), "{} uses {banned}", path.display());
            }
        }
    }
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_')
}

/// Whether `file` uses the module `other` beside it, by its name or through what their folder exports from it.
fn imports(file: &Path, other: &Path) -> bool {
    let (text, name) = (std::fs::read_to_string(file).unwrap(), other.file_stem().unwrap().to_str().unwrap());
    let parent = std::fs::read_to_string(file.with_file_name("mod.rs")).unwrap();
    let until_end = |rest: &'_ str| rest.split(';').next().unwrap().to_owned();
    let exports = [format!("use {name}::"), format!("use self::{name}::")]
        .map(|start| parent.split(&start).skip(1).map(until_end).collect::<String>());
    let folder = format!("{}::", file.parent().unwrap().file_name().unwrap().to_str().unwrap());
    let code = text.split("#[cfg(test)]").next().unwrap();
    code.split("super::").skip(1).chain(code.split(&folder).skip(1)).any(|rest| {
        let used = rest.strip_prefix('{').map_or_else(|| words(rest).next().unwrap().to_owned(), until_end);
        words(&used).any(|word| {
            !word.is_empty() && (word == name || exports.iter().flat_map(|it| words(it)).any(|it| it == word))
        })
    })
}

/// Files in two folders are kept in order by the floors. A `mod.rs` is its folder, which its files may use.
#[test]
fn no_files_import_each_other_in_a_circle() {
    let source = project_file("src");
    let mut all = files(&source);
    all.retain(|path| !path.ends_with("mod.rs") && path.with_file_name("mod.rs").exists());
    assert!(imports(&source.join("geo/shape.rs"), &source.join("geo/point.rs")));
    let pairs = all.iter().flat_map(|a| all.iter().map(move |b| (a, b)));
    let mut uses = Vec::from_iter(pairs.filter(|(a, b)| a != b && a.parent() == b.parent() && imports(a, b)));
    // A file that uses none, or that none uses, is in no circle.
    for _ in 0..all.len() {
        let before = uses.clone();
        uses.retain(|(user, used)| before.iter().any(|it| it.0 == *used) && before.iter().any(|it| it.1 == *user));
    }
    assert_eq!(uses, []);
}

#[test]
fn every_link_in_the_manual_leads_somewhere() {
    for page in files(&project_file("docs"))
        .into_iter()
        .chain([project_file("README.md")])
        .filter(|path| path.extension().unwrap() == "md")
    {
        for target in std::fs::read_to_string(&page)
            .unwrap()
            .split("](")
            .skip(1)
            .map(|rest| rest.split([')', '#']).next().unwrap())
        {
            assert!(page.parent().unwrap().join(target).exists(), "{} links to {target}", page.display());
        }
    }
}

#[test]
fn the_shipped_configurations_are_valid() {
    let site = Site::new();
    let node = site.node("a", "");
    for name in [
        "config/canada.toml",
        "config/europe.toml",
        "config/united-states.toml",
        "deploy/pair/a.toml",
        "deploy/pair/b.toml",
        "deploy/debian/gmlc.toml",
        "deploy/container/gmlc.toml",
    ] {
        let text = std::fs::read_to_string(project_file(name)).unwrap().replace("/etc/gmlc/", &site.path(""));
        for (secret, content) in
            [("database.url", "postgres://gmlc@db.example/gmlc"), ("network.token", TOKEN), ("smlc.password", PASSWORD)]
        {
            site.write(secret, content);
        }
        let mut check = node.command();
        if name.contains("container") {
            check.env("GMLC_NETWORK__TOKEN", TOKEN);
        }
        assert!(
            run(check.args(["config", "check", "--config", &site.write("shipped.toml", text)])).contains("is valid")
        );
    }
}

#[test]
fn completions_and_manual_pages_cover_the_commands() {
    let site = Site::new();
    let node = site.node("a", "");
    assert!(node.cli("completions bash").contains("--compromised") && node.cli("man").contains(".TH gmlc 1"));
    node.cli(&format!("man --out {}", site.path("man")));
    assert!(std::fs::read_to_string(site.path("man/gmlc-cells-import.1")).unwrap().contains("dry"));
}

#[test]
#[ignore = "needs dpkg-dev and systemd-analyze"]
fn the_debian_package_holds_a_demo_that_runs_and_a_unit_that_verifies() {
    let site = Site::new();
    let package =
        run(Command::new(project_file("deploy/debian/build")).args([env!("CARGO_BIN_EXE_gmlc"), &site.path("out")]));
    run(Command::new("dpkg-deb").args(["--extract", package.trim(), &site.path("root")]));
    let binary = site.path("root/usr/bin/gmlc");
    assert!(
        run(Command::new(&binary).args(["demo", "--once"]).current_dir(&site.folder))
            .contains("Node b is running again")
    );
    assert!(Path::new(&site.path("root/usr/share/man/man1/gmlc.1.gz")).exists());

    let unit = std::fs::read_to_string(site.path("root/lib/systemd/system/gmlc.service"))
        .unwrap()
        .replace("/usr/bin/gmlc", &binary);
    let unit = site.write("gmlc.service", unit);
    run(Command::new("systemd-analyze").args(["verify", "--man=no", &unit]));
    run(Command::new("systemd-analyze").args(["security", "--offline=true", "--threshold=20", &unit]));
}

#[test]
fn every_fuzz_seed_and_finding_passes() {
    for (name, target) in crate::fuzz_targets::ALL {
        for seed in files(&project_file("tests/fuzz/seeds").join(name)) {
            println!("{}", seed.display());
            target(&std::fs::read(seed).unwrap());
        }
    }
}
