//! Child processes: where they run, and what they use.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::time::{clock_getcpuclockid, clock_gettime};
use nix::unistd::Pid;

use crate::Result;

const THIS_THREAD: Pid = Pid::from_raw(0);

/// The CPUs that the benchmark was given.
pub struct Cpus(Vec<usize>);

impl Cpus {
    /// Moves this thread to the load's CPU.
    pub fn claim() -> Result<Self> {
        let allowed = sched_getaffinity(THIS_THREAD)?;
        let cpus = Self((0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).collect());
        if cpus.all().len() < 2 {
            return Err("this needs two CPUs, one for the subject and one for the load".into());
        }
        move_to(cpus.for_load()).map(|()| cpus)
    }

    pub fn all(&self) -> &[usize] {
        &self.0
    }

    pub fn for_load(&self) -> &[usize] {
        &self.0[..1]
    }

    pub fn for_subject(&self) -> &[usize] {
        &self.0[self.0.len() - 1..]
    }
}

fn move_to(cpus: &[usize]) -> Result {
    let mut set = CpuSet::new();
    cpus.iter().try_for_each(|&cpu| set.set(cpu))?;
    Ok(sched_setaffinity(THIS_THREAD, &set)?)
}

/// Runs `source` in the environment that `scripts/bench.sh` makes.
pub fn python(source: &str) -> Command {
    let mut command = Command::new(std::env::var_os("CANHUB_PYTHON").unwrap_or("python3".into()));
    command.args(["-c", source]);
    command
}

/// Killed when dropped.
pub struct Process {
    child: Child,
    command: Command,
    log: PathBuf,
}

impl Process {
    /// Starts `command` on `cpus`, with its output in the file `log`.
    pub fn start(mut command: Command, cpus: &[usize], log: &Path) -> Result<Self> {
        let output = File::create(log)?;
        command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output);
        // A child inherits its CPUs, and so sizes its thread pools for them from its first instruction.
        let own = sched_getaffinity(THIS_THREAD)?;
        move_to(cpus)?;
        let child = command.spawn();
        sched_setaffinity(THIS_THREAD, &own)?;
        let child =
            child.map_err(|error| format!("cannot start {}: {error}", command.get_program().display()))?;
        Ok(Self { child, command, log: log.to_owned() })
    }

    /// Kills it, and starts it again on `cpus`.
    pub fn restart(mut self, cpus: &[usize]) -> Result<Self> {
        let (command, log) = (std::mem::replace(&mut self.command, Command::new("")), self.log.clone());
        drop(self);
        Self::start(command, cpus, &log)
    }

    /// Fails with the process's last words if it has ended.
    pub fn check(&mut self) -> Result {
        let Some(status) = self.child.try_wait()? else { return Ok(()) };
        let log = String::from_utf8_lossy(&std::fs::read(&self.log)?).into_owned();
        let mut last: Vec<&str> =
            log.lines().rev().map(str::trim).filter(|line| !line.is_empty()).take(3).collect();
        last.reverse();
        Err(format!("it ended with {status}: {}", last.join(" ").escape_debug()).into())
    }

    /// Waits for its end, which has to be a success.
    pub fn finish(mut self) -> Result {
        if self.child.wait()?.success() { Ok(()) } else { self.check() }
    }

    /// User and system time of all its threads, past and present.
    pub fn cpu_time(&self) -> Result<Duration> {
        Ok(clock_gettime(clock_getcpuclockid(Pid::from_raw(self.child.id() as i32))?)?.into())
    }

    /// The largest resident set so far, in bytes.
    pub fn peak_memory(&self) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let line =
            status.lines().find_map(|line| line.strip_prefix("VmHWM:")).ok_or("the process has ended")?;
        Ok(line.trim_end_matches("kB").trim().parse::<f64>()? * 1024.0)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
