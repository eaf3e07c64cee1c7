//! The DoIP server without I/O: its testers, and their routes to the ECUs.

use std::time::Instant;

use super::message::Address;
use super::routes::{Routes, Transport};
use super::testers::{TesterId, Testers};
use crate::base::clock::earliest;

pub(super) struct Server {
    pub testers: Testers,
    pub routes: Routes,
}

impl Server {
    /// The first ECU's address also stands for the server itself.
    pub(super) fn new(ecus: Vec<Address>) -> Self {
        Self { testers: Testers::new(ecus.first().copied().unwrap_or(Address(0))), routes: Routes::new(ecus) }
    }

    pub(super) fn handle_input(
        &mut self,
        tester: TesterId,
        bytes: &[u8],
        transport: &mut dyn Transport,
        now: Instant,
    ) {
        self.testers.handle_input(tester, bytes);
        while let Some(request) = self.testers.next_diagnostic(tester, now) {
            self.routes.handle_request(tester, &request, &mut self.testers, transport, now);
        }
    }

    /// Call on every turn, after reading.
    pub(super) fn handle_timeouts(&mut self, transport: &mut dyn Transport, now: Instant) {
        self.testers.handle_timeouts(now);
        self.routes.handle_timeouts(&mut self.testers, transport, now);
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        earliest([self.testers.next_wake(), self.routes.next_wake()])
    }
}

/// Takes what it is given, and keeps a record.
#[cfg(any(test, fuzzing))]
impl Transport for Vec<(Address, Option<Vec<u8>>)> {
    fn send(&mut self, ecu: Address, data: &[u8]) -> Result<(), super::message::Nack> {
        self.push((ecu, Some(data.to_vec())));
        Ok(())
    }

    fn close(&mut self, ecu: Address) {
        self.push((ecu, None));
    }
}

/// Gives `input` to two testers in pieces, with an ECU that repeats every request.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8]) {
    let (mut server, mut now, mut sent) = (Server::new(vec![Address(0x10)]), Instant::now(), Vec::new());
    let testers = [TesterId(0), TesterId(1)];
    testers.iter().for_each(|&tester| server.testers.handle_connected(tester, now));
    for (piece, tester) in input.chunks(11).flat_map(|piece| testers.map(|tester| (piece, tester))) {
        now += std::time::Duration::from_millis(50);
        server.handle_input(tester, piece, &mut sent, now);
        server.handle_timeouts(&mut sent, now);
        for (ecu, data) in sent.drain(..).filter_map(|(ecu, data)| Some((ecu, data?))) {
            assert!(ecu == Address(0x10) && (1..=crate::can::isotp::MAX_MESSAGE_BYTES).contains(&data.len()));
            server.routes.handle_sent(ecu, Ok(()), &mut server.testers, now);
            server.routes.handle_answer(ecu, &data, &mut server.testers, now);
        }
        assert!(server.next_wake().is_none_or(|wake| wake > now));
    }
}
