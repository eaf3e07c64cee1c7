//! Random stories of one transaction or ISO-TP socket, with stalls on the way and perhaps a sudden end.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::agent::STEP_ID;
use super::chaos::any_path;
use super::ledger::{BusId, Purpose};
use super::link::Side;
use super::world::{World, grant};
use super::{TICK, seeds};
use crate::can::{Filter, Frame, Id};
use crate::client::{ChannelId, Error, IsoTp, SocketEvent, SocketId, Step, TransactionOptions};
use crate::hub::policy::Access;
use crate::wire::Text;
use crate::wire::admin::{AclSet, Kick};

const STEPS: u16 = 150;
const GAP: Duration = Duration::from_millis(10);
const SECOND: Duration = Duration::from_secs(1);
/// Longer than a message takes over two links that each must send it again.
const TRANSIT: Duration = Duration::from_millis(600);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Ending {
    None,
    Aborted,
    ChannelClosed,
    OwnerGone,
    GrantRevoked,
    AgentKicked,
    HubRestarted,
    BusDown,
}

const ENDINGS: [Ending; 8] = [
    Ending::None,
    Ending::Aborted,
    Ending::ChannelClosed,
    Ending::OwnerGone,
    Ending::GrantRevoked,
    Ending::AgentKicked,
    Ending::HubRestarted,
    Ending::BusDown,
];

/// A program that sends numbered frames, as steps or as a socket's messages.
struct Owner {
    channel: ChannelId,
    socket: Option<SocketId>,
    pushed: u16,
    confirmed: u16,
    outcome: Option<Result<(), Error>>,
}

impl Owner {
    fn new(world: &mut World, has_socket: bool, is_exclusive: bool) -> Self {
        let purpose = Purpose { is_reliable: true, hides_echo: false, filter: Some(Filter::NOTHING) };
        let channel = world.clients[0].open(BusId(0), purpose, &mut world.ledger).unwrap();
        while world.clients[0].core.status(channel).unwrap().reach != Some(Ok(())) {
            world.tick();
        }
        let now = world.network.now;
        let (core, id) = (world.clients[0].request(), Id::standard(STEP_ID).unwrap());
        let socket = has_socket.then(|| core.open_socket(channel, IsoTp::new(id, Id::ZERO).0, now).unwrap());
        if !has_socket {
            core.begin_transaction(channel, TransactionOptions::new().exclusive(is_exclusive)).unwrap();
        }
        Self { channel, socket, pushed: 0, confirmed: 0, outcome: None }
    }

    /// Sends one more, so that some are always on their way.
    fn act(&mut self, world: &mut World) {
        let (core, [high, low]) = (world.clients[0].request(), self.pushed.to_be_bytes());
        if let Some(socket) = self.socket.and_then(|id| core.socket(id).ok()) {
            self.pushed += u16::from(self.pushed < STEPS && socket.send(&[high, low]).is_ok());
            while let Some(event) = socket.next_event() {
                match event {
                    SocketEvent::Sent(Ok(())) => self.confirmed += 1,
                    SocketEvent::Closed(error) => drop(self.outcome.get_or_insert(Err(error))),
                    other => panic!("{other:?}"),
                }
            }
            self.outcome = self.outcome.take().or((self.confirmed == STEPS).then_some(Ok(())));
        } else if let Some(transaction) = core.transaction(self.channel) {
            let frame = Frame::new(Id::standard(STEP_ID).unwrap(), &[2, high, low]).unwrap();
            if self.pushed < STEPS && transaction.push(&Step::frame(frame).gap(GAP)).is_ok() {
                self.pushed += 1;
                if self.pushed == STEPS {
                    transaction.finish();
                }
            }
            self.confirmed = transaction.completed_steps() as u16;
            self.outcome = transaction.outcome().map(|outcome| outcome.clone().map(drop));
        }
    }

    fn end(&mut self, ending: Ending, world: &mut World) {
        let World { network, ledger, hub, agents, clients } = world;
        match (ending, self.socket) {
            (Ending::None, _) => {}
            (Ending::Aborted, None) => clients[0].request().abort_transaction(self.channel),
            (Ending::Aborted, Some(socket)) => {
                clients[0].request().close_socket(socket);
                self.outcome = Some(Err(Error::ChannelClosed));
            }
            (Ending::ChannelClosed, _) => clients[0].close(self.channel, ledger),
            (Ending::OwnerGone, _) => clients[0].hang_up(network, TICK),
            (Ending::GrantRevoked, _) => {
                hub.administer(&AclSet { grant: grant("*", "*", "*", Access::READ) }, network)
            }
            (Ending::AgentKicked, _) => hub.administer(&Kick { agent: Text::new("agent0") }, network),
            (Ending::HubRestarted, _) => hub.restart(network, ledger),
            (Ending::BusDown, _) => agents[0].set_up(0, false),
        }
    }
}

/// Tells how the story ended, and whether that cut it short.
fn play(seed: u64) -> (Ending, bool) {
    let mut random = Rng::with_seed(seed);
    let (agent, client) = (any_path(&mut random), any_path(&mut random));
    let mut world = World::new(random.fork(), &[agent], &[client]);
    // Grants do not apply to a client without a key.
    let is_possible = |ending: &Ending| *ending != Ending::GrantRevoked || client.transport.is_encrypted();
    let ending = Some(ENDINGS[seed as usize % ENDINGS.len()]).filter(is_possible).unwrap_or(Ending::None);
    let mut owner = Owner::new(&mut world, random.u8(..3) == 0, random.bool());
    world.run(Duration::from_millis(random.u64(..400)), |world| owner.act(world));

    let stall = Duration::from_millis(random.u64(..2500));
    let stalled_until = world.network.now + stall;
    let mut is_heard_from = world.network.now;
    match random.u8(..5) {
        0 => world.agents[0].host.stall(&mut world.network, Side::Hub, stall),
        1 => world.clients[0].host.stall(&mut world.network, Side::Peer, stall),
        2 => {
            world.agents[0].host.stall(&mut world.network, Side::Peer, stall);
            is_heard_from = stalled_until;
        }
        3 => world.agents[0].host.suspended_until = stalled_until,
        _ => {}
    }
    world.run(Duration::from_millis(random.u64(..400)), |world| owner.act(world));
    owner.end(ending, &mut world);
    let ended_at = world.network.now;
    world.run(3 * SECOND, |world| owner.act(world));
    world.agents[0].set_up(0, true);
    world.run(5 * SECOND, |world| owner.act(world));

    let steps = std::mem::take(&mut world.agents[0].buses[0].steps);
    check(&steps, &owner, (ending != Ending::None).then_some(ended_at.max(is_heard_from) + TRANSIT));
    assert!(ending != Ending::None || owner.outcome == Some(Ok(())), "{:?}", owner.outcome);
    assert!(
        !world.agents[0].core.runs_transactions(crate::agent::port::BusIndex(0))
            || owner.outcome == Some(Ok(()))
    );
    world.finish();
    (ending, steps.len() < usize::from(STEPS))
}

fn check(steps: &[(Instant, Frame)], owner: &Owner, stops_by: Option<Instant>) {
    for (serial, (time, frame)) in (0u16..).zip(steps) {
        assert_eq!(frame.data()[1..], serial.to_be_bytes(), "a step is missing, repeated or out of order");
        assert!(stops_by.is_none_or(|limit| *time <= limit), "step {serial} ran after the end");
    }
    assert!(
        owner.socket.is_some() || steps.windows(2).all(|pair| pair[1].0 - pair[0].0 >= GAP),
        "a gap is short"
    );
    assert!(usize::from(owner.confirmed) <= steps.len(), "a step was confirmed and has not run");
    let outcome = owner.outcome.as_ref().expect("the owner never learns the outcome");
    assert!(outcome.is_err() || steps.len() == usize::from(STEPS));
}

#[test]
fn steps_run_once_in_order_and_never_after_the_end() {
    let (mut cut_short, seeds) = (BTreeSet::new(), seeds(64));
    for &seed in &seeds {
        let result = std::panic::catch_unwind(|| play(seed));
        let (ending, was_cut) = result.unwrap_or_else(|_| panic!("to repeat that, set CANHUB_SEED={seed}"));
        cut_short.extend(was_cut.then_some(ending));
    }
    assert!(seeds.len() < 64 || cut_short.into_iter().eq(ENDINGS[1..].iter().copied()));
}
