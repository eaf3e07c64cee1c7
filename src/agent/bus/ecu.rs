//! A small ECU that speaks UDS on 7E0 and 7E8: it tells its VIN, and takes a download.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use ring::digest::{Context, SHA256};

use crate::base::clock::earliest;
use crate::can::uds::{self, NEGATIVE, POSITIVE, RESPONSE_PENDING};
use crate::can::{Frame, Id, Timestamp, isotp};

const VIN: &[u8; 17] = b"1CANHUB0SIM000042";
/// The data identifiers: the VIN, the SHA-256 of the last download, and the longest answer that there can be.
const VIN_ID: [u8; 2] = [0xF1, 0x90];
const DIGEST_ID: [u8; 2] = [0xFD, 0x00];
const LONG_ID: [u8; 2] = [0xFD, 0x01];
/// What the ECU asks of a sender: blocks of 8 frames, 1 ms apart.
const BLOCK_SIZE: u8 = 8;
const SEPARATION_MILLIS: u8 = 1;
/// How long "response pending" holds for the routine that erases memory.
const ERASE_TIME: Duration = Duration::from_millis(300);
/// Requests beyond this many unanswered ones are passed over.
const MAX_ANSWERS: usize = 8;

/// Why a request is refused.
#[derive(Clone, Copy)]
enum Refusal {
    ServiceNotSupported = 0x11,
    WrongLength = 0x13,
    RequestSequenceError = 0x24,
    OutOfRange = 0x31,
    TransferSuspended = 0x71,
    WrongBlockCounter = 0x73,
}

struct Download {
    missing_bytes: u64,
    /// Of the last block.
    counter: u8,
    digest: Context,
}

pub(crate) struct Ecu {
    isotp: isotp::Channel,
    /// Each with when it is ready.
    answers: VecDeque<(Instant, Vec<u8>)>,
    download: Option<Download>,
    digest: Vec<u8>,
}

impl Default for Ecu {
    fn default() -> Self {
        let id = |value| Id::standard(value).expect("it has 11 bits");
        let options = isotp::Options {
            block_size: BLOCK_SIZE,
            separation: SEPARATION_MILLIS,
            send_padding: Some(0xAA),
            hears_fd: true,
            ..isotp::Options::default()
        };
        // Its tester may be far away, with an agent that cannot run ISO-TP.
        let isotp = isotp::Channel::new(isotp::Config { send_id: id(0x7E8), receive_id: id(0x7E0), options });
        Self { isotp, answers: VecDeque::new(), download: None, digest: vec![0; SHA256.output_len()] }
    }
}

impl Ecu {
    /// Takes any frame of the bus.
    pub(crate) fn handle_frame(&mut self, frame: &Frame, now: Instant) {
        let Ok(Some(request)) = self.isotp.handle_frame(frame, Timestamp::default(), now) else { return };
        let (Some(&service), ..MAX_ANSWERS) = (request.first(), self.answers.len()) else { return };
        match self.serve(&request) {
            Err(refusal) => self.answers.push_back((now, vec![NEGATIVE, service, refusal as u8])),
            Ok(answer) if service == uds::ROUTINE_CONTROL => {
                self.answers.push_back((now, vec![NEGATIVE, service, RESPONSE_PENDING]));
                self.answers.push_back((now + ERASE_TIME, [&[service | POSITIVE], &answer[..]].concat()));
            }
            Ok(_) if !uds::expects_answer(&request) => {}
            Ok(answer) => self.answers.push_back((now, [&[service | POSITIVE], &answer[..]].concat())),
        }
    }

    /// The next frame that the ECU puts on the bus.
    pub(crate) fn poll_frame(&mut self, now: Instant) -> Option<Frame> {
        loop {
            if self.next_answer_at().is_some_and(|ready| now >= ready)
                && let Some((_, answer)) = self.answers.pop_front()
            {
                self.isotp.send(answer, now).ok()?;
            }
            // A real ECU says nothing of a failed transfer either.
            if let Ok(frame) = self.isotp.poll_frame(now) {
                return frame.inspect(|frame| self.isotp.handle_echo(frame, now));
            }
        }
    }

    pub(crate) fn next_wake(&self) -> Option<Instant> {
        earliest([self.next_answer_at(), self.isotp.next_wake()])
    }

    fn next_answer_at(&self) -> Option<Instant> {
        self.answers.front().map(|(ready, _)| *ready).filter(|_| !self.isotp.is_sending())
    }

    /// The positive answer, without its first byte.
    fn serve(&mut self, request: &[u8]) -> Result<Vec<u8>, Refusal> {
        match *request {
            // P2 is 5 s, which leaves a tester time for any link, and so is P2*.
            [uds::SESSION_CONTROL, session] => Ok(vec![session & 0x7F, 0x13, 0x88, 0x01, 0xF4]),
            [uds::ECU_RESET, kind] => {
                self.download = None;
                Ok(vec![kind & 0x7F])
            }
            [uds::TESTER_PRESENT, _] => Ok(vec![0]),
            [uds::READ_DATA, high, low] => {
                let value = match [high, low] {
                    VIN_ID => VIN.to_vec(),
                    DIGEST_ID => self.digest.clone(),
                    LONG_ID => (3..isotp::MAX_MESSAGE_BYTES).map(|index| index as u8).collect(),
                    _ => return Err(Refusal::OutOfRange),
                };
                Ok([&[high, low], &value[..]].concat())
            }
            [uds::ROUTINE_CONTROL, 0x01 | 0x81, 0xFF, 0x00, ..] => Ok(vec![0x01, 0xFF, 0x00]),
            [uds::ROUTINE_CONTROL, _, _, _, ..] => Err(Refusal::OutOfRange),
            [uds::REQUEST_DOWNLOAD, _, lengths, ref fields @ ..] => self.start_download(lengths, fields),
            [uds::TRANSFER_DATA, counter, ref block @ ..] => self.take_block(counter, block),
            [uds::TRANSFER_EXIT, ..] => {
                let download = self.download.take_if(|download| download.missing_bytes == 0);
                self.digest =
                    download.ok_or(Refusal::RequestSequenceError)?.digest.finish().as_ref().to_vec();
                Ok(Vec::new())
            }
            [
                uds::SESSION_CONTROL
                | uds::ECU_RESET
                | uds::TESTER_PRESENT
                | uds::READ_DATA
                | uds::ROUTINE_CONTROL
                | uds::REQUEST_DOWNLOAD
                | uds::TRANSFER_DATA,
                ..,
            ] => Err(Refusal::WrongLength),
            _ => Err(Refusal::ServiceNotSupported),
        }
    }

    /// `lengths` says how many of `fields` are the size, in its high half, and how many the address before it.
    fn start_download(&mut self, lengths: u8, fields: &[u8]) -> Result<Vec<u8>, Refusal> {
        let size =
            fields.get(usize::from(lengths & 0x0F)..).filter(|size| size.len() == usize::from(lengths >> 4));
        let size = size.filter(|size| (1..=8).contains(&size.len())).ok_or(Refusal::WrongLength)?;
        let missing_bytes = size.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte));
        self.download = Some(Download { missing_bytes, counter: 0, digest: Context::new(&SHA256) });
        let [high, low] = (isotp::MAX_MESSAGE_BYTES as u16).to_be_bytes();
        Ok(vec![0x20, high, low])
    }

    fn take_block(&mut self, counter: u8, block: &[u8]) -> Result<Vec<u8>, Refusal> {
        let download = self.download.as_mut().ok_or(Refusal::RequestSequenceError)?;
        if counter != download.counter.wrapping_add(1) {
            return Err(Refusal::WrongBlockCounter);
        }
        download.missing_bytes =
            download.missing_bytes.checked_sub(block.len() as u64).ok_or(Refusal::TransferSuspended)?;
        download.counter = counter;
        download.digest.update(block);
        Ok(vec![counter])
    }
}
