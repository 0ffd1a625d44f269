use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use rustix::process::{Pid, Signal, getuid, kill_process};

use super::{free_port, run};

/// A throwaway server that a test may stop, freeze and start.
pub struct Postgres {
    pub port: u16,
    programs: PathBuf,
    /// It refuses to run as root.
    user: Option<u32>,
    folder: tempfile::TempDir,
}

impl Postgres {
    pub fn new() -> Self {
        let programs = PathBuf::from(run(Command::new("pg_config").arg("--bindir")).trim());
        let user = getuid().is_root().then(|| run(Command::new("id").args(["-u", "postgres"])).trim().parse().unwrap());
        let server = Self { port: free_port(), programs, user, folder: tempfile::tempdir().unwrap() };
        chown(server.folder.path(), user, None).unwrap();
        run(server.program("initdb").args(["--no-sync", "-A", "trust", "-U", "postgres", "-E", "UTF8"]));
        server.start();
        server
    }

    pub fn url(&self) -> String {
        format!("postgres://postgres@127.0.0.1:{}/postgres", self.port)
    }

    pub fn start(&self) {
        let options = format!("-p {} -k {} -c listen_addresses=127.0.0.1", self.port, self.folder.path().display());
        run(self.program("pg_ctl").args(["start", "-w", "-l", "log", "-o", &options]));
    }

    pub fn stop(&self) {
        let _ = self.program("pg_ctl").args(["stop", "-m", "immediate"]).output();
    }

    /// Signals the server and each of its backends.
    pub fn signal(&self, signal: Signal) {
        let Ok(file) = std::fs::read_to_string(self.data().join("postmaster.pid")) else { return };
        let server = file.lines().next().unwrap();
        let send = |pid: &str| kill_process(Pid::from_raw(pid.parse().unwrap()).unwrap(), signal).unwrap_or_default();
        send(server);
        let children = Command::new("pgrep").args(["-P", server]).output().unwrap();
        String::from_utf8_lossy(&children.stdout).split_whitespace().for_each(send);
    }

    /// Restarts it so that it takes only TLS.
    pub fn require_tls(&self, certificate: &str, key: &str) {
        self.stop();
        let settings = [
            ("server.crt", certificate),
            ("server.key", key),
            ("postgresql.auto.conf", "ssl = on"),
            ("pg_hba.conf", "hostssl all all 127.0.0.1/32 trust"),
        ];
        for (name, content) in settings {
            let path = self.data().join(name);
            std::fs::write(&path, content).unwrap();
            std::fs::set_permissions(&path, PermissionsExt::from_mode(0o600)).unwrap();
            chown(&path, Some(self.data().metadata().unwrap().uid()), None).unwrap();
        }
        self.start();
    }

    fn data(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    fn program(&self, name: &str) -> Command {
        let mut command = Command::new(self.programs.join(name));
        command.env("PGDATA", self.data()).current_dir(self.folder.path());
        if let Some(user) = self.user {
            command.uid(user);
        }
        command
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.signal(Signal::CONT);
        self.stop();
    }
}
