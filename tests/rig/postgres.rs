use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use rustix::process::{Pid, Signal, getuid, kill_process};

use super::{Process, eventually, free_port, run};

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
        let server = Self::empty();
        run(server.program("initdb").args(["--no-sync", "-A", "trust", "-U", "postgres", "-E", "UTF8"]));
        server.start();
        server
    }

    /// A streaming replica of the server that is reached at `port`.
    pub fn standby_of(port: u16) -> Self {
        let server = Self::empty();
        let options = ["-R", "--no-sync", "-c", "fast", "-h", "127.0.0.1", "-U", "postgres", "-p", &port.to_string()];
        run(server.program("pg_basebackup").args(options).arg("-D").arg(server.data()));
        server.start();
        server
    }

    pub fn promote(&self) {
        run(self.program("pg_ctl").args(["promote", "-w"]));
    }

    /// A client program, such as `psql`, aimed at this server.
    pub fn client(&self, name: &str) -> Command {
        let mut command = self.program(name);
        command.args(["-h", "127.0.0.1", "-U", "postgres", "-p", &self.port.to_string()]);
        command
    }

    pub fn sql(&self, database: &str, statement: &str) -> String {
        run(self.client("psql").args(["-XAtq", database, "-c", statement])).trim().to_owned()
    }

    /// Puts an empty database in the place of the one that `url` names.
    pub fn empty_it(&self) {
        self.sql("template1", "DROP DATABASE postgres WITH (FORCE)");
        self.sql("template1", "CREATE DATABASE postgres");
    }

    /// Runs PgBouncer in front of it, and gives its URL.
    pub fn pooler(&self, mode: &str, round_robin: bool) -> (Process, String) {
        let (port, folder) = (free_port(), self.folder.path().display());
        std::fs::write(self.folder.path().join("users"), r#""postgres" """#).unwrap();
        let settings = format!(
            "[databases]\npostgres = host=127.0.0.1 port={}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\n\
             unix_socket_dir =\nauth_type = trust\nauth_file = {folder}/users\nignore_startup_parameters = extra_float_digits\n\
             pool_mode = {mode}\nserver_round_robin = {}\n",
            self.port,
            u8::from(round_robin)
        );
        let file = self.folder.path().join(format!("{port}.ini"));
        std::fs::write(&file, settings).unwrap();
        let pooler =
            Process::spawn(self.program("/usr/sbin/pgbouncer").arg(file), self.folder.path().join("pooler.log"));
        eventually("the pooler listens", || super::connect(1, port).is_ok());
        (pooler, format!("postgres://postgres@127.0.0.1:{port}/postgres"))
    }

    fn empty() -> Self {
        let programs = PathBuf::from(run(Command::new("pg_config").arg("--bindir")).trim());
        let user = getuid().is_root().then(|| run(Command::new("id").args(["-u", "postgres"])).trim().parse().unwrap());
        let server = Self { port: free_port(), programs, user, folder: tempfile::tempdir().unwrap() };
        chown(server.folder.path(), user, None).unwrap();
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

    pub fn log(&self) -> PathBuf {
        self.folder.path().join("log")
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
