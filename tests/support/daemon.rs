//! A running `vdmcached`.

use std::fs::File;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::process::{Command, ExitStatus};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::Value;

use super::{Client, Outcome, Process, Site, noise, program, run, wait_until};

/// How to start a daemon. Lists of arguments are one string, split at spaces.
#[derive(Clone)]
pub struct Launch {
    dir: PathBuf,
    /// Starts the name of each of the daemon's own files.
    name: String,
    arguments: Vec<String>,
    environment: Vec<(String, String)>,
}

impl Launch {
    pub fn new(site: &Site, arguments: &str) -> Self {
        Self {
            dir: site.dir().into(),
            name: "daemon".into(),
            arguments: arguments.split_whitespace().map(String::from).collect(),
            environment: Vec::new(),
        }
    }

    /// Gives it a state directory and sockets apart from the site's first daemon.
    pub fn named(self, name: &str) -> Self {
        Self { name: name.into(), ..self }
    }

    pub fn env(mut self, variable: &str, value: &str) -> Self {
        self.environment.push((variable.into(), value.into()));
        self
    }

    /// Waits until the daemon has recovered its volumes and says that it is ready.
    #[track_caller]
    pub fn start(self) -> Daemon {
        let mut daemon = self.spawn();
        daemon.wait_until_ready();
        daemon
    }

    /// Requires that the daemon exits with status 1 and says `words`. Returns its log.
    #[track_caller]
    pub fn fails_with(self, words: &str) -> String {
        let mut daemon = self.spawn();
        wait_until("the daemon exits", || {
            assert!(!daemon.has_notified("READY=1"), "the daemon started");
            daemon.process.exited().is_some()
        });
        assert_eq!(daemon.process.wait().code(), Some(1));
        let log = daemon.log();
        assert!(log.contains(words), "the daemon did not say {words:?}");
        log
    }

    /// Starts the daemon and does not wait.
    pub fn spawn(self) -> Daemon {
        let notify_path = self.file("notify");
        let _ = std::fs::remove_file(&notify_path);
        let socket = UnixDatagram::bind(&notify_path).unwrap();
        let log = File::create(self.file("log")).unwrap();
        let mut command = program("vdmcached");
        command.arg("--state-dir").arg(self.file("state"));
        command.arg("--control").arg(self.file("control"));
        command.arg("--listen").arg(format!("unix:{}", self.file("nbd").display()));
        command.args(&self.arguments).current_dir(&self.dir).env("NOTIFY_SOCKET", notify_path);
        command.envs(self.environment.clone()).stdout(log.try_clone().unwrap()).stderr(log);
        let process = Process::spawn(&mut command);
        Daemon { launch: self, process, notifications: collect_notifications(socket) }
    }

    fn file(&self, kind: &str) -> PathBuf {
        self.dir.join(format!("{}.{kind}", self.name))
    }
}

/// Reads the socket, as systemd would, for as long as the result is kept.
fn collect_notifications(socket: UnixDatagram) -> Arc<Mutex<Vec<String>>> {
    let notifications = Arc::new(Mutex::new(Vec::new()));
    let weak = Arc::downgrade(&notifications);
    socket.set_read_timeout(Some(Duration::from_secs(1))).unwrap();
    std::thread::spawn(move || {
        let mut packet = [0; 4096];
        while let Some(lines) = weak.upgrade() {
            if let Ok(bytes) = socket.recv(&mut packet) {
                let text = String::from_utf8_lossy(&packet[..bytes]);
                lines.lock().unwrap().extend(text.lines().map(String::from));
            }
        }
    });
    notifications
}

/// Killed when dropped. A failing test prints its log.
pub struct Daemon {
    launch: Launch,
    pub process: Process,
    notifications: Arc<Mutex<Vec<String>>>,
}

impl Daemon {
    #[track_caller]
    pub fn start(site: &Site, arguments: &str) -> Self {
        Launch::new(site, arguments).start()
    }

    #[track_caller]
    pub fn wait_until_ready(&mut self) {
        wait_until("the daemon is ready", || {
            assert_eq!(self.process.exited(), None, "the daemon exited");
            self.has_notified("READY=1")
        });
    }

    /// SIGKILL.
    #[track_caller]
    pub fn kill(&mut self) {
        self.process.signal(Signal::SIGKILL);
        self.process.wait();
    }

    /// SIGTERM, which must end in status 0.
    #[track_caller]
    pub fn stop(&mut self) {
        assert_eq!(self.terminate().code(), Some(0));
    }

    /// SIGTERM.
    #[track_caller]
    pub fn terminate(&mut self) -> ExitStatus {
        self.process.signal(Signal::SIGTERM);
        self.process.wait()
    }

    /// Runs the same command line, after `kill` or `stop`.
    #[track_caller]
    pub fn start_again(&mut self) {
        assert!(self.process.exited().is_some(), "the daemon is still running");
        *self = self.launch.clone().start();
    }

    #[track_caller]
    pub fn crash_and_restart(&mut self) {
        self.kill();
        self.start_again();
    }

    pub fn state_dir(&self) -> PathBuf {
        self.launch.file("state")
    }

    pub fn control_path(&self) -> PathBuf {
        self.launch.file("control")
    }

    pub fn nbd_path(&self) -> PathBuf {
        self.launch.file("nbd")
    }

    pub fn uri(&self, volume: &str) -> String {
        format!("nbd+unix:///{volume}?socket={}", self.nbd_path().display())
    }

    #[track_caller]
    pub fn connect(&self, volume: &str) -> Client {
        Client::connect(&self.nbd_path(), volume).unwrap()
    }

    /// `admvdisk` or `vdmstat`, aimed at this daemon.
    pub fn command(&self, name: &str, arguments: &str) -> Command {
        let mut command = program(name);
        command.env("VDM_CONTROL", self.control_path()).current_dir(&self.launch.dir);
        command.args(arguments.split_whitespace());
        command
    }

    /// Runs an `admvdisk` operation that must succeed, and returns its output.
    #[track_caller]
    pub fn admin(&self, arguments: &str) -> String {
        self.admvdisk(arguments).succeeds()
    }

    /// Removes a volume, once the daemon has seen its last clients leave.
    #[track_caller]
    pub fn remove(&self, volume: &str) {
        wait_until("the clients have left", || match self.admvdisk(&format!("remove {volume}")) {
            refusal if refusal.stderr.contains("disconnect its clients") => false,
            outcome => {
                outcome.succeeds();
                true
            }
        });
    }

    pub fn admvdisk(&self, arguments: &str) -> Outcome {
        run(&mut self.command("admvdisk", arguments))
    }

    pub fn vdmstat(&self, arguments: &str) -> Outcome {
        run(&mut self.command("vdmstat", arguments))
    }

    #[track_caller]
    pub fn stat(&self, volume: &str) -> Value {
        self.vdmstat(&format!("--json {volume}")).json()
    }

    /// One number of `vdmstat --json`.
    #[track_caller]
    pub fn count(&self, volume: &str, field: &str) -> u64 {
        self.stat(volume)[field].as_u64().unwrap_or_else(|| panic!("no number named {field}"))
    }

    #[track_caller]
    pub fn state(&self, volume: &str) -> String {
        self.stat(volume)["state"].as_str().unwrap().into()
    }

    #[track_caller]
    pub fn wait_for_state(&self, volume: &str, state: &str) {
        wait_until(&format!("{volume} is {state}"), || self.state(volume) == state);
    }

    /// Stops write-back, then writes and flushes new data at the volume's start. Returns the data.
    #[track_caller]
    pub fn make_dirty(&self, volume: &str, bytes: u64) -> Vec<u8> {
        self.admin(&format!("modify {volume} --flusher none --sequential-cutoff 0"));
        let data = noise(fastrand::u64(..), bytes);
        self.connect(volume).write_fua(0, &data).unwrap();
        assert_eq!(self.count(volume, "dirty_bytes"), bytes);
        data
    }

    #[track_caller]
    pub fn assert_starts_with(&self, volume: &str, data: &[u8]) {
        let found = self.connect(volume).read(0, data.len().next_multiple_of(512) as u64).unwrap();
        assert!(found.starts_with(data), "{volume} holds other data");
    }

    /// Sends SIGHUP, waits for the reload to end, and requires `words` in what it logged.
    #[track_caller]
    pub fn reload(&mut self, words: &str) {
        let readies =
            |daemon: &Self| daemon.notifications().iter().filter(|line| *line == "READY=1").count();
        let (before, log_bytes) = (readies(self), self.log().len());
        self.process.signal(Signal::SIGHUP);
        wait_until("the reload ends", || readies(self) > before);
        assert!(self.log()[log_bytes..].contains(words), "the daemon did not say {words:?}");
    }

    /// Standard output and error since it last started.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.launch.file("log")).unwrap_or_default()).into()
    }

    #[track_caller]
    pub fn wait_for_log(&self, words: &str) {
        wait_until(&format!("the log says {words:?}"), || self.log().contains(words));
    }

    /// The lines sent to systemd's notification socket since it last started.
    pub fn notifications(&self) -> Vec<String> {
        self.notifications.lock().unwrap().clone()
    }

    pub fn has_notified(&self, line: &str) -> bool {
        self.notifications().iter().any(|sent| sent == line)
    }

    /// One file of each thread's directory in /proc, such as `comm`.
    pub fn threads(&self, file: &str) -> Vec<String> {
        let threads = std::fs::read_dir(format!("/proc/{}/task", self.process.id())).unwrap();
        threads
            .flatten()
            .flat_map(|thread| std::fs::read_to_string(thread.path().join(file)))
            .collect()
    }

    /// A field of /proc/PID/status that is given in KiB, such as `VmHWM`.
    pub fn memory_bytes(&self, field: &str) -> u64 {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", self.process.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with(field)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() * 1024
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- the log of {} ---\n{}", self.launch.name, self.log());
        }
    }
}
