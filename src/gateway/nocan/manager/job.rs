//! One upload or download, in lock step with a node's bootloader.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::gateway::nocan::image::{APPLICATION_BYTES, APPLICATION_START, Image, PAGE_BYTES, Page};
use crate::gateway::nocan::message::{FAILED, Function, Message, Subject};
use crate::gateway::nocan::network::NodeId;

const STEP_LIMIT: Duration = Duration::from_secs(3);
const ERASE_LIMIT: Duration = Duration::from_secs(10);
/// A bootloader reports right after it takes its address. If none does, it was the application.
const BOOT_ACK_LIMIT: Duration = Duration::from_millis(500);
/// A node that is between two addresses does not hear a request to reboot.
const MAX_BOOTS: u8 = 3;
pub(super) const RESET_MAIN_CPU: u8 = 1;
const FLASH_MEMORY: u8 = b'F';
const COMMIT: u8 = 1;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::gateway::nocan) enum Step {
    Boot,
    Signature,
    AddressToErase,
    Erase,
    Address,
    Write,
    Commit,
    Read,
    Leave,
}

impl Step {
    fn function(self) -> Function {
        match self {
            Self::Boot => Function::BOOT,
            Self::Signature => Function::SIGNATURE,
            Self::AddressToErase | Self::Address => Function::SET_ADDRESS,
            Self::Erase => Function::ERASE,
            Self::Write | Self::Commit => Function::WRITE,
            Self::Read => Function::READ,
            Self::Leave => Function::LEAVE,
        }
    }

    fn purpose(self) -> &'static str {
        match self {
            Self::Boot => "start its bootloader",
            Self::Signature => "identify its chip",
            Self::AddressToErase | Self::Address => "set an address",
            Self::Erase => "erase its flash",
            Self::Write | Self::Commit => "write a page",
            Self::Read => "read a page",
            Self::Leave => "leave its bootloader",
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(in crate::gateway::nocan) enum JobError {
    #[error("the node did not answer when asked to {}", .0.purpose())]
    Timeout(Step),
    #[error("the node failed to {}", .0.purpose())]
    Refused(Step),
    #[error("the page at {0:#x} arrived with the wrong CRC")]
    Crc(u32),
    #[error("the node's chip is not a SAMD21G18: its signature is {0}")]
    WrongChip(String),
    #[error("the node restarted")]
    Restarted,
    #[error("the bus went away")]
    BusLost,
    #[error("its client went away")]
    Abandoned,
}

enum Work {
    /// The pages still to be written.
    Upload(VecDeque<Page>),
    Download(Vec<u8>),
}

#[derive(Default)]
pub(super) struct Progress {
    pub percent: u8,
    pub bytes: u32,
}

/// What the manager does next.
pub(super) enum Next {
    Wait,
    /// Send `Job::request`, after reporting the progress if there is any.
    Ask(Option<Progress>),
    End(Result<(), JobError>),
}

pub(super) struct Job {
    pub node: NodeId,
    pub step: Step,
    pub deadline: Instant,
    pub total: u32,
    done: u32,
    boots: u8,
    work: Work,
}

impl Job {
    pub(super) fn upload(node: NodeId, image: &Image, now: Instant) -> Self {
        Self::new(node, Work::Upload(image.pages().collect()), image.size() as u32, now)
    }

    pub(super) fn download(node: NodeId, limit: u32, now: Instant) -> Self {
        let total = if limit == 0 { APPLICATION_BYTES } else { limit.min(APPLICATION_BYTES) };
        Self::new(node, Work::Download(Vec::new()), total, now)
    }

    fn new(node: NodeId, work: Work, total: u32, now: Instant) -> Self {
        Self { node, step: Step::Boot, deadline: now + STEP_LIMIT, total, done: 0, boots: 1, work }
    }

    pub(super) fn is_upload(&self) -> bool {
        matches!(self.work, Work::Upload(_))
    }

    /// What was read, in whole pages, if this was a download.
    pub(super) fn into_download(self) -> Option<Vec<u8>> {
        if let Work::Download(data) = self.work { Some(data) } else { None }
    }

    /// The address and, in an upload, the bytes of the page whose turn it is.
    fn page(&self) -> (u32, &[u8]) {
        match &self.work {
            Work::Upload(pages) if !pages.is_empty() => (pages[0].block.address, &pages[0].block.data),
            _ => (APPLICATION_START + self.done, &[]),
        }
    }

    /// The message of the present step.
    pub(super) fn request(&self) -> Message {
        let (address, data) = self.page();
        let (parameter, data): (u8, &[u8]) = match self.step {
            Step::Boot => (RESET_MAIN_CPU, &[]),
            Step::AddressToErase => (FLASH_MEMORY, &APPLICATION_START.to_be_bytes()),
            Step::Address => (FLASH_MEMORY, &address.to_be_bytes()),
            Step::Write => (0, data),
            Step::Commit => (COMMIT, &crc32fast::hash(data).to_be_bytes()),
            Step::Read => (PAGE_BYTES as u8, &[]),
            Step::Signature | Step::Erase | Step::Leave => (0, &[]),
        };
        Message::system(self.node, self.step.function(), parameter, data)
    }

    /// Takes a message of the job's node. Whatever is not the awaited answer is ignored.
    pub(super) fn handle(&mut self, message: &Message, now: Instant) -> Next {
        let Subject::System(function, parameter) = message.subject else { return Next::Wait };
        match (self.step, function) {
            (Step::Boot, Function::ADDRESS_ACK) => {
                self.deadline = self.deadline.min(now + BOOT_ACK_LIMIT);
                Next::Wait
            }
            (step, _) if function != step.function().ack() => Next::Wait,
            (Step::Commit, _) if parameter == FAILED && !message.data.is_empty() => {
                Next::End(Err(JobError::Crc(self.page().0)))
            }
            (step, _) if parameter == FAILED => Next::End(Err(JobError::Refused(step))),
            (step, _) if parameter != if step == Step::Commit { COMMIT } else { 0 } => Next::Wait,
            _ => self.advance(&message.data, now),
        }
    }

    fn advance(&mut self, answer: &[u8], now: Instant) -> Next {
        let mut progress = None;
        self.step = match (self.step, &mut self.work) {
            (Step::Boot, Work::Upload(_)) => Step::Signature,
            (Step::Signature, _) if matches!(answer, [0x10, 0x01, _, 0x05, ..]) && answer.len() <= 8 => {
                Step::AddressToErase
            }
            (Step::Signature, _) => return Next::End(Err(JobError::WrongChip(hex::encode(answer)))),
            (Step::AddressToErase, _) => Step::Erase,
            (Step::Boot | Step::Erase, _) => Step::Address,
            (Step::Address, Work::Upload(_)) => Step::Write,
            (Step::Address, Work::Download(_)) => Step::Read,
            (Step::Write, _) => Step::Commit,
            (Step::Commit, Work::Upload(pages)) => {
                // As in the original server, an upload's percentage lags a page behind.
                let before = self.done;
                self.done += pages.pop_front().map_or(0, |page| page.image_bytes);
                progress = Some(Progress { percent: self.percent(before), bytes: self.done });
                self.after_page()
            }
            (Step::Read, Work::Download(data)) if answer.len() == PAGE_BYTES => {
                data.extend_from_slice(answer);
                self.done += PAGE_BYTES as u32;
                progress = Some(Progress { percent: self.percent(self.done), bytes: self.done });
                self.after_page()
            }
            (step @ (Step::Commit | Step::Read), _) => return Next::End(Err(JobError::Refused(step))),
            (Step::Leave, _) => return Next::End(Ok(())),
        };
        self.deadline = now + if self.step == Step::Erase { ERASE_LIMIT } else { STEP_LIMIT };
        Next::Ask(progress)
    }

    fn percent(&self, bytes: u32) -> u8 {
        (bytes * 100 / self.total).min(100) as u8
    }

    fn after_page(&self) -> Step {
        if self.done < self.total { Step::Address } else { Step::Leave }
    }

    /// The node has asked for its address. If it was booting already when the job began, the job's own
    /// request makes it boot a second time, before anything is done.
    pub(super) fn node_restarted(&mut self, now: Instant) -> Next {
        let at_first_step = self.step == Step::Signature || !self.is_upload() && self.done == 0;
        match self.step {
            Step::Boot => Next::Wait,
            _ if at_first_step && self.boots < MAX_BOOTS => {
                (self.step, self.deadline, self.boots) = (Step::Boot, now + STEP_LIMIT, self.boots + 1);
                Next::Wait
            }
            _ => Next::End(Err(JobError::Restarted)),
        }
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) -> Next {
        if now < self.deadline {
            return Next::Wait;
        }
        if self.step != Step::Boot || self.boots == MAX_BOOTS {
            return Next::End(Err(JobError::Timeout(self.step)));
        }
        (self.deadline, self.boots) = (now + STEP_LIMIT, self.boots + 1);
        Next::Ask(None)
    }
}
