//! What clients ask of the manager: publishing, rebooting and firmware.

use std::time::{Duration, Instant};

use super::book::MAX_CHANNELS;
use super::job::{Job, JobError, Next, Progress, RESET_MAIN_CPU, Step};
use super::{Manager, Notice, Requester};
use crate::can::{Frame, Timestamp};
use crate::gateway::nocan::event::ChannelStatus;
use crate::gateway::nocan::image::{Image, ImageError};
use crate::gateway::nocan::message::{Function, Message, Subject};
use crate::gateway::nocan::network::{ChannelId, MAX_MESSAGE_BYTES, NodeId, NodeState};

/// Few enough that a node's acknowledgement, which queues behind them, is seldom late.
const MAX_UNCONFIRMED: usize = 64;
const ECHO_LIMIT: Duration = Duration::from_secs(3);

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(in crate::gateway::nocan) enum Refusal {
    #[error("read_only: the network's section does not say `writable = true`")]
    ReadOnly,
    #[error("offline: the bus is not reachable; nothing was sent")]
    Offline,
    #[error("offline: the bus has not carried an earlier message yet; nothing was sent")]
    Stuck,
    #[error("unknown_node: no such node is connected")]
    UnknownNode,
    #[error("unknown_channel: no node has registered such a channel")]
    UnknownChannel,
    #[error("bad_value: a value has at most {MAX_MESSAGE_BYTES} bytes")]
    ValueTooLong,
    #[error("bad_name: a channel needs a name, and there can be {MAX_CHANNELS} channels")]
    NoNewChannel,
    #[error("bad_image: {0}")]
    BadImage(#[from] ImageError),
    #[error("busy: {MAX_UNCONFIRMED} messages are waiting for the bus; nothing was sent")]
    Busy,
    #[error("busy: the firmware of node {0} is being transferred")]
    JobRunning(NodeId),
}

/// A client's message that the bus has not echoed yet.
pub(super) struct Unconfirmed {
    pub requester: Requester,
    pub deadline: Instant,
    message: Message,
}

impl Manager {
    pub(in crate::gateway::nocan) fn check_writable(&self) -> Result<(), Refusal> {
        if self.settings.writable { Ok(()) } else { Err(Refusal::ReadOnly) }
    }

    fn check_access(&self) -> Result<(), Refusal> {
        self.check_writable()?;
        if !self.has_bus() {
            return Err(Refusal::Offline);
        }
        if self.is_stuck { Err(Refusal::Stuck) } else { Ok(()) }
    }

    /// Unless it fails, [`Notice::Carried`] follows. The value is stored once the bus has carried it.
    pub(in crate::gateway::nocan) fn publish(
        &mut self,
        by: Requester,
        channel: Option<ChannelId>,
        value: &[u8],
        now: Instant,
    ) -> Result<(), Refusal> {
        self.check_access()?;
        let channel = channel.ok_or(Refusal::UnknownChannel)?;
        if value.len() > MAX_MESSAGE_BYTES {
            return Err(Refusal::ValueTooLong);
        }
        self.send_for(by, Message::publish(NodeId::NONE, channel, value), now)
    }

    /// Unless it fails, [`Notice::Carried`] follows. With `force` the node need not be connected, and may
    /// start a half-written application.
    pub(in crate::gateway::nocan) fn reboot(
        &mut self,
        by: Requester,
        node: NodeId,
        force: bool,
        now: Instant,
    ) -> Result<(), Refusal> {
        self.check_access()?;
        if node == NodeId::NONE || !force && !self.present.contains_key(&node) {
            return Err(Refusal::UnknownNode);
        }
        if self.job_of(node).is_some() {
            return Err(Refusal::JobRunning(node));
        }
        self.send_for(by, Message::system(node, Function::BOOT, RESET_MAIN_CPU, &[]), now)?;
        if force {
            self.book.set_half_written(node, false);
        }
        Ok(())
    }

    fn send_for(&mut self, requester: Requester, message: Message, now: Instant) -> Result<(), Refusal> {
        if self.unconfirmed.len() == MAX_UNCONFIRMED {
            return Err(Refusal::Busy);
        }
        self.send(&message);
        self.unconfirmed.push_back(Unconfirmed { requester, deadline: now + ECHO_LIMIT, message });
        Ok(())
    }

    /// Takes one of our own frames, as the bus has carried it.
    pub(in crate::gateway::nocan) fn handle_echo(&mut self, frame: &Frame, time: Timestamp, now: Instant) {
        self.is_stuck = false;
        let Some(message) = self.echoes.push(frame, now) else { return };
        let index = self.unconfirmed.iter().position(|waiting| waiting.message == message);
        let requester =
            index.and_then(|index| self.unconfirmed.remove(index)).map(|waiting| waiting.requester);
        if let Subject::Publish(channel) = message.subject {
            self.store_value(channel, message.data, time, requester);
        }
        self.notices.extend(requester.map(|requester| Notice::Carried(requester, true)));
    }

    pub(in crate::gateway::nocan) fn create_channel(
        &mut self,
        by: Requester,
        name: &str,
    ) -> Result<(), Refusal> {
        self.check_writable()?;
        let id = self.book.register(name).ok_or(Refusal::NoNewChannel)?;
        self.announce(ChannelStatus::Created, id, Some(by));
        Ok(())
    }

    pub(in crate::gateway::nocan) fn delete_channel(
        &mut self,
        by: Requester,
        channel: Option<ChannelId>,
    ) -> Result<(), Refusal> {
        self.check_writable()?;
        let id = channel.ok_or(Refusal::UnknownChannel)?;
        self.announce(ChannelStatus::Destroyed, id, Some(by));
        self.values.remove(&id);
        self.book.delete(id);
        Ok(())
    }

    /// Unless it fails, [`Notice::JobEnded`] follows.
    pub(in crate::gateway::nocan) fn upload(
        &mut self,
        node: NodeId,
        image: &Image,
        now: Instant,
    ) -> Result<(), Refusal> {
        self.start(Job::upload(node, image, now))
    }

    /// Unless it fails, [`Notice::JobEnded`] follows.
    pub(in crate::gateway::nocan) fn download(
        &mut self,
        node: NodeId,
        limit: u32,
        now: Instant,
    ) -> Result<(), Refusal> {
        self.start(Job::download(node, limit, now))
    }

    /// A node need not be connected: one with broken firmware may still obey a request to reboot.
    fn start(&mut self, job: Job) -> Result<(), Refusal> {
        self.check_access()?;
        self.book.node(job.node).ok_or(Refusal::UnknownNode)?;
        if let Some(running) = &self.job {
            return Err(Refusal::JobRunning(running.node));
        }
        self.job = Some(job);
        self.follow(Next::Ask(Some(Progress::default())));
        Ok(())
    }

    /// Stops a download that nobody waits for. An upload goes on, so as to leave whole firmware behind.
    pub(in crate::gateway::nocan) fn abandon_job(&mut self) {
        if self.job.as_ref().is_some_and(|job| !job.is_upload()) {
            self.follow(Next::End(Err(JobError::Abandoned)));
        }
    }

    pub(super) fn job_of(&mut self, node: NodeId) -> Option<&mut Job> {
        self.job.as_mut().filter(|job| job.node == node)
    }

    pub(super) fn follow(&mut self, next: Next) {
        let Some(job) = &self.job else { return };
        let (node, step, is_upload) = (job.node, job.step, job.is_upload());
        match next {
            Next::Wait => {}
            Next::Ask(progress) => {
                let request = job.request();
                self.notices.extend(progress.map(|Progress { percent, bytes }| Notice::Progress {
                    node,
                    percent,
                    bytes,
                }));
                if is_upload && matches!(step, Step::Erase | Step::Leave) {
                    self.book.set_half_written(node, step == Step::Erase);
                }
                // Reading half an application is no reason to start it.
                if step == Step::Leave && self.book.is_half_written(node) {
                    return self.end_job(Ok(()));
                }
                self.send(&request);
            }
            Next::End(outcome) => self.end_job(outcome),
        }
    }

    fn end_job(&mut self, outcome: Result<(), JobError>) {
        let Some(job) = self.job.take() else { return };
        let (node, bytes) = (job.node, job.total);
        if job.step != Step::Boot && self.present.contains_key(&node) {
            self.set_state(node, NodeState::Bootloader);
            if job.step != Step::Leave && outcome != Err(JobError::Restarted) {
                self.release(node);
            }
        }
        self.counters.jobs += 1;
        self.counters.failed_jobs += u64::from(outcome.is_err());
        self.notices.push_back(Notice::JobEnded {
            node,
            bytes,
            outcome: outcome.map(|()| job.into_download()),
        });
    }
}
