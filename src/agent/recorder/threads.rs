//! The recorder's two threads: the engine, which computes, and the disk's, which waits.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded, select, unbounded};
use mio::Waker;

use super::Recorder;
use super::disk::{Disk, Folder};
use super::engine::{Command, Engine, Reply, Settings};
use super::ring::{Done, Job, Ring};
use crate::base::{ThreadGroup, clock};
use crate::can::recording::RunId;

const MEMORY_BYTES: usize = 8 << 20;
/// How long the agent waits at its start to hear whether the folder is free, before it forwards regardless.
const START_LIMIT: Duration = Duration::from_secs(1);
/// How long a stopping agent waits for the last frames to be written.
const STOP_LIMIT: Duration = Duration::from_secs(5);

/// What the command line says.
#[derive(Debug, Clone)]
pub(crate) struct Options {
    pub folder: PathBuf,
    pub capacity: u64,
    pub buses: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum StartError {
    #[error("another agent is recording in {0}; stop it, or give this one a folder of its own")]
    InUse(PathBuf),
    #[error("{0} is not a folder; give --record a folder, which is made if it is missing")]
    NotAFolder(PathBuf),
    #[error("cannot start the recorder: {0}")]
    Io(#[from] io::Error),
}

/// The agent's loop never waits on these channels. `Command` says what bounds them.
pub(crate) struct Threads {
    commands: Sender<Command>,
    replies: Receiver<Reply>,
}

impl Threads {
    /// `waker` is woken when a fetch has something to send.
    pub(crate) fn start(
        options: &Options,
        waker: Arc<Waker>,
        threads: &ThreadGroup,
    ) -> Result<Self, StartError> {
        let (jobs, done) = start_disk(&options.folder, options.capacity, threads)?;
        let settings = Settings {
            folder: options.folder.display().to_string(),
            buses: options.buses.clone(),
            capacity: options.capacity,
            memory_bytes: MEMORY_BYTES,
        };
        // Clocks and process ids repeat on a machine that boots in 1970.
        let mut run = [0; 8];
        boring::rand::rand_bytes(&mut run).map_err(io::Error::other)?;
        let engine = Engine::new(settings, RunId(u64::from_le_bytes(run)));
        let ((commands, command_queue), (reply_queue, replies)) = (unbounded(), unbounded());
        let ends = EngineEnds { commands: command_queue, replies: reply_queue, jobs, done, waker };
        threads.spawn("recorder", move || ends.run(engine))?;
        Ok(Self { commands, replies })
    }

    pub(crate) fn receive(&self, recorder: &mut Recorder) {
        self.replies.try_iter().for_each(|reply| recorder.handle_reply(reply));
    }

    pub(crate) fn send(&self, recorder: &mut Recorder) {
        while let Some(command) = recorder.poll_command() {
            // If the engine has failed, the agent is being stopped.
            let _ = self.commands.send(command);
        }
    }

    /// Has the last frames written, and waits a while for that.
    pub(crate) fn finish(self, recorder: &mut Recorder) {
        self.receive(recorder);
        recorder.stop(clock::now());
        self.send(recorder);
        let deadline = std::time::Instant::now() + STOP_LIMIT;
        loop {
            match self.replies.recv_deadline(deadline) {
                Ok(_) => {}
                Err(RecvTimeoutError::Disconnected) => return,
                Err(RecvTimeoutError::Timeout) => {
                    return log::warn!("the disk does not answer, so the last frames may not be recorded");
                }
            }
        }
    }
}

fn start_disk(
    path: &Path,
    capacity: u64,
    threads: &ThreadGroup,
) -> Result<(Sender<Job>, Receiver<Done>), StartError> {
    let ((jobs, job_queue), (done_queue, done), (tell, attached)) = (bounded(1), bounded(1), bounded(1));
    let mut folder = Folder::new(path.to_owned());
    threads.spawn("disk", move || {
        let _ = tell.send(folder.attach());
        let mut ring = Ring::new(folder, capacity);
        let _ = job_queue.iter().try_for_each(|job| done_queue.send(ring.perform(job)));
        Ok(())
    })?;
    // Any other trouble may pass, and is no reason not to forward.
    match attached.recv_timeout(START_LIMIT).map(|result| result.map_err(|error| error.kind())) {
        Ok(Err(io::ErrorKind::WouldBlock)) => Err(StartError::InUse(path.to_owned())),
        Ok(Err(io::ErrorKind::NotADirectory)) => Err(StartError::NotAFolder(path.to_owned())),
        _ => Ok((jobs, done)),
    }
}

struct EngineEnds {
    commands: Receiver<Command>,
    replies: Sender<Reply>,
    jobs: Sender<Job>,
    done: Receiver<Done>,
    waker: Arc<Waker>,
}

impl EngineEnds {
    fn run(self, mut engine: Engine) -> io::Result<()> {
        while !engine.has_stopped() {
            // Recording comes before any fetch.
            let has_worked = self.commands.is_empty() && engine.work();
            engine.poll_job().into_iter().for_each(|job| drop(self.jobs.send(job)));
            while let Some(reply) = engine.poll_reply() {
                let is_urgent = matches!(reply, Reply::Bytes(..));
                if self.replies.send(reply).is_ok() && is_urgent {
                    self.waker.wake()?;
                }
            }
            if has_worked && self.done.is_empty() {
                continue;
            }
            select! {
                recv(self.commands) -> command => match command {
                    Ok(command) => engine.handle_command(command),
                    Err(_) => break,
                },
                recv(self.done) -> done => match done {
                    Ok(done) => engine.handle_done(done),
                    Err(_) => break,
                },
            }
        }
        Ok(())
    }
}
