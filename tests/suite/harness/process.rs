//! Child processes that are watched with deadlines and never outlive their test.

use std::io::{BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

pub use nix::sys::signal::Signal;
use parking_lot::Mutex;

/// How long anything may take. Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Asks `probe` until it answers, and fails the test if it never does.
#[track_caller]
pub fn eventually<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(answer) = probe() {
            return answer;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// The binary under test, with an environment that cannot lead it to a hub of the machine's own.
pub fn canhub(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_canhub"));
    command.args(arguments).env_remove("CAN_HUB_LOG").env("CANHUB_URL", "unix:///nonexistent/hub.sock");
    command
}

/// The arguments and the environment of `command`, for another `program`.
pub fn with_program(program: &Path, command: &Command) -> Command {
    let mut other = Command::new(program);
    other.args(command.get_args());
    for (name, value) in command.get_envs() {
        match value {
            Some(value) => other.env(name, value),
            None => other.env_remove(name),
        };
    }
    other
}

/// A script of `tests/python`, run in the environment that `scripts/test.sh` makes.
pub fn python(script: &str, arguments: &[&str]) -> Command {
    let interpreter = std::env::var_os("CANHUB_PYTHON")
        .map_or_else(|| project_path("target/python/bin/python"), PathBuf::from);
    assert!(interpreter.exists(), "{} is missing; run scripts/test.sh", interpreter.display());
    let mut command = Command::new(interpreter);
    command.args(["-u", "-B"]).arg(project_path("tests/python").join(script)).args(arguments);
    command
}

pub fn project_path(relative: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(relative)
}

/// A third-party capture. Tests that call this are `#[ignore]`d and have `corpus` in their path.
pub fn corpus(name: &str) -> String {
    let folder = std::env::var("CANHUB_CORPUS").expect("CANHUB_CORPUS must name the folder of captures");
    format!("{folder}/{name}")
}

/// What a process left behind.
#[derive(Debug)]
pub struct Finished {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    /// The standard output of a run that must have succeeded.
    #[track_caller]
    pub fn success(self) -> String {
        assert!(self.status.success(), "{}\n{}\n{}", self.status, tail(&self.stdout), tail(&self.stderr));
        self.stdout
    }

    /// The standard error of a run that must have failed, without a panic, and said all of `phrases`.
    #[track_caller]
    pub fn failure(self, phrases: &[&str]) -> String {
        assert!(matches!(self.status.code(), Some(1 | 2)), "{}\n{}", self.status, tail(&self.stderr));
        for phrase in phrases {
            assert!(self.stderr.contains(phrase), "{phrase:?} is not in:\n{}", tail(&self.stderr));
        }
        self.stderr
    }
}

/// Runs `command` to its end, with nothing on its standard input.
#[track_caller]
pub fn run(command: Command) -> Finished {
    Process::start(command).finish()
}

/// A running child whose output is collected. Dropping it kills it.
pub struct Process {
    name: String,
    child: Child,
    stdout: Arc<Mutex<String>>,
    stderr: Arc<Mutex<String>>,
    collectors: Vec<JoinHandle<()>>,
}

impl Process {
    #[track_caller]
    pub fn start(mut command: Command) -> Self {
        let name = format!("{:?} {:?}", command.get_program(), command.get_args().collect::<Vec<_>>());
        let spawned = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child = spawned.unwrap_or_else(|error| panic!("cannot start {name}: {error}"));
        let (stdout, stdout_collector) = collect(child.stdout.take().unwrap());
        let (stderr, stderr_collector) = collect(child.stderr.take().unwrap());
        Self { name, child, stdout, stderr, collectors: vec![stdout_collector, stderr_collector] }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// The whole lines of standard output so far.
    pub fn stdout(&self) -> String {
        self.stdout.lock().clone()
    }

    /// The whole lines of standard error so far.
    pub fn stderr(&self) -> String {
        self.stderr.lock().clone()
    }

    /// Leaves standard error unread until the result is dropped.
    #[cfg(feature = "full")]
    pub fn stop_reading_log(&self) -> impl Drop {
        self.stderr.lock()
    }

    /// Waits for a line of standard output that holds `phrase`, and gives what follows the phrase.
    #[track_caller]
    pub fn await_stdout(&self, phrase: &str) -> String {
        self.await_line(&self.stdout, phrase, 1)
    }

    /// Waits for a line of standard error that holds `phrase`, and gives what follows the phrase.
    #[track_caller]
    pub fn await_log(&self, phrase: &str) -> String {
        self.await_nth_log(phrase, 1)
    }

    #[track_caller]
    pub fn await_nth_log(&self, phrase: &str, nth: usize) -> String {
        self.await_line(&self.stderr, phrase, nth)
    }

    #[track_caller]
    fn await_line(&self, text: &Mutex<String>, phrase: &str, nth: usize) -> String {
        let found = eventually(phrase, || {
            let ended = self.collectors.iter().all(JoinHandle::is_finished);
            let text = text.lock();
            let rest = text.lines().filter_map(|line| line.split_once(phrase)).nth(nth - 1);
            let rest = rest.map(|(_, rest)| rest.to_owned());
            (ended || rest.is_some()).then_some(rest)
        });
        found.unwrap_or_else(|| panic!("{} ended without saying {phrase:?}", self.name))
    }

    pub fn type_line(&mut self, line: &str) {
        writeln!(self.child.stdin.as_mut().unwrap(), "{line}").unwrap();
    }

    pub fn signal(&self, signal: Signal) {
        nix::sys::signal::kill(nix::unistd::Pid::from_raw(self.id() as i32), signal).unwrap();
    }

    /// Ends the process as a crash would.
    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// Sends SIGTERM and waits for the end.
    #[track_caller]
    pub fn stop(self) -> Finished {
        self.signal(Signal::SIGTERM);
        self.finish()
    }

    /// Closes standard input and waits for the end.
    #[track_caller]
    pub fn finish(mut self) -> Finished {
        drop(self.child.stdin.take());
        let status = eventually(&format!("the end of {}", self.name), || self.child.try_wait().unwrap());
        eventually("the last output", || self.collectors.iter().all(JoinHandle::is_finished).then_some(()));
        Finished { status, stdout: self.stdout(), stderr: self.stderr() }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("--- {}\n{}{}", self.name, tail(&self.stdout()), tail(&self.stderr()));
        }
    }
}

fn collect(pipe: impl Read + Send + 'static) -> (Arc<Mutex<String>>, JoinHandle<()>) {
    let text = Arc::new(Mutex::new(String::new()));
    let collected = text.clone();
    let collector = std::thread::spawn(move || {
        let (mut pipe, mut line) = (BufReader::new(pipe), Vec::new());
        while pipe.read_until(b'\n', &mut line).is_ok_and(|length| length > 0) {
            collected.lock().push_str(&String::from_utf8_lossy(&line));
            line.clear();
        }
    });
    (text, collector)
}

fn tail(text: &str) -> String {
    let lines: Vec<&str> = text.split_inclusive('\n').collect();
    lines[lines.len().saturating_sub(30)..].concat()
}
