//! The command that switches the bus's power.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

/// Shorter than a client waits.
const TIME_LIMIT: Duration = Duration::from_secs(8);
const CHECK_INTERVAL: Duration = Duration::from_millis(10);

pub(super) struct Switch {
    program: PathBuf,
    arguments: Vec<OsString>,
    folder: PathBuf,
    running: Option<Run>,
}

struct Run {
    child: io::Result<Child>,
    deadline: Instant,
    next_check: Instant,
}

impl Switch {
    /// `command` runs in `folder`, which a program's relative path starts from too.
    pub(super) fn new(command: &[String], folder: &Path) -> Option<Self> {
        let (program, arguments) = command.split_first()?;
        let folder = std::path::absolute(folder.join(".")).unwrap_or_else(|_| folder.to_owned());
        let program = if program.contains('/') { folder.join(program) } else { program.into() };
        let arguments = arguments.iter().map(OsString::from).collect();
        Some(Self { program, arguments, folder, running: None })
    }

    pub(super) fn start(&mut self, on: bool, now: Instant) {
        let mut command = Command::new(&self.program);
        command.args(&self.arguments).arg(if on { "on" } else { "off" });
        let child = command.current_dir(&self.folder).stdin(Stdio::null()).stdout(Stdio::null()).spawn();
        self.running = Some(Run { child, deadline: now + TIME_LIMIT, next_check: now });
    }

    /// How the run ended, once it has.
    pub(super) fn poll(&mut self, now: Instant) -> Option<Result<(), String>> {
        let run = self.running.as_mut()?;
        run.next_check = now + CHECK_INTERVAL;
        let program = self.program.display();
        let is_late = now >= run.deadline;
        let outcome = match &mut run.child {
            Err(error) => Err(format!("cannot run {program}: {error}")),
            Ok(child) => match child.try_wait().transpose() {
                Some(Ok(status)) if status.success() => Ok(()),
                Some(Ok(_)) if is_late => Err(format!("{program} took over {TIME_LIMIT:?}")),
                Some(Ok(status)) => Err(format!("{program} failed ({status})")),
                Some(Err(error)) => Err(format!("cannot wait for {program}: {error}")),
                None => {
                    // A later check sees it gone.
                    let _ = is_late.then(|| child.kill());
                    return None;
                }
            },
        };
        self.running = None;
        Some(outcome)
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        self.running.as_ref().map(|run| run.next_check)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_that_is_missing_fails_or_hangs_is_a_failure() {
        for (command, elapsed, phrase) in [
            (&["./missing"][..], Duration::ZERO, "cannot run"),
            (&["sh", "-c", "exit 3"], Duration::ZERO, "exit status: 3"),
            (&["sh", "-c", "exec sleep 60"], TIME_LIMIT, "took over 8s"),
        ] {
            let command: Vec<_> = command.iter().map(|word| (*word).to_owned()).collect();
            let (mut switch, now) = (Switch::new(&command, Path::new("")).unwrap(), Instant::now());
            switch.start(true, now);
            let outcome = (0..6000).find_map(|_| {
                std::thread::sleep(CHECK_INTERVAL);
                switch.poll(now + elapsed)
            });
            assert!(outcome.unwrap().is_err_and(|problem| problem.contains(phrase)), "{phrase}");
        }
    }
}
