use super::job::Step;
use super::*;
use crate::can::Id;
use crate::gateway::nocan::testbed::{SETTINGS, Testbed};
use crate::gateway::nocan::{ChannelUse, Image, Node, NodeEvent};

const ONE: NodeId = NodeId(1);
const CLIENT: Requester = Requester::Client(ClientId(99));

fn firmware(size: usize) -> Image {
    let mut bytes = vec![0; size];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    Image::new(0x2000, &bytes).unwrap()
}

fn states(bed: &Testbed) -> Vec<(u8, NodeState)> {
    bed.server.manager.nodes().iter().map(|node| (node.id.0, node.state)).collect()
}

fn node_events(node: &mut Node) -> Vec<NodeEvent> {
    std::iter::from_fn(|| node.poll_event()).collect()
}

fn job_outcome(bed: &mut Testbed) -> Result<Option<Vec<u8>>, JobError> {
    bed.run(12);
    let ended = |notice| if let Notice::JobEnded { outcome, .. } = notice { Some(outcome) } else { None };
    bed.notices().find_map(ended).unwrap()
}

fn upload(bed: &mut Testbed, image: &Image) -> Result<(), JobError> {
    bed.server.manager.upload(ONE, image, bed.now).unwrap();
    job_outcome(bed).map(|_| ())
}

/// Lets `change` have every frame after the `nth` that has the identifier `id`.
fn after(id: u32, nth: usize, change: fn(Frame) -> Option<Frame>) -> Box<dyn FnMut(Frame) -> Option<Frame>> {
    let mut seen = 0;
    Box::new(move |frame| {
        let is_past = seen >= nth;
        seen += usize::from(frame.id().value() == id);
        if is_past { change(frame) } else { Some(frame) }
    })
}

#[test]
fn our_node_boots_with_the_frames_of_a_real_one() {
    let (request, configure) = ("10140104#0102030405060708", "10140201#0102030405060708");
    let expected = [
        &[request, configure, "10340301#", "10340700#0102030405060708", "10341A00#", "10341B00#"][..],
        &[request, configure, "10340301#", "10340A00#74656D70", "10340B00#0000"],
        &["10240A00#6E6F646524284944", "00340A00#292F6C6564", "10340B00#0001", "10340E00#0001"],
    ];
    assert_eq!(Testbed::new(1).carried.iter().map(Frame::to_string).collect::<Vec<_>>(), expected.concat());
}

#[test]
fn values_go_both_ways_and_between_nodes() {
    let mut bed = Testbed::new(1);
    let follower = Node::new(Udid([9; 8]), bed.now).with_channel("nope", ChannelUse::Follow).unwrap();
    bed.nodes.push(follower.with_channel("temp", ChannelUse::Follow).unwrap());
    bed.settle();
    bed.nodes[0].publish("temp", &[b'7'; 64]).unwrap();
    bed.server.manager.publish(CLIENT, Some(ChannelId(1)), b"on", bed.now).unwrap();
    assert_eq!(bed.server.manager.channel(ChannelId(1)).unwrap().value, b"");
    bed.settle();

    let received =
        |channel: &str, value: &[u8]| NodeEvent::Received { channel: channel.into(), value: value.into() };
    assert_eq!(node_events(&mut bed.nodes[0]), [NodeEvent::Started(ONE), received("node$(ID)/led", b"on")]);
    let refused = NodeEvent::ChannelRefused("nope".to_owned());
    assert_eq!(
        node_events(&mut bed.nodes[1]),
        [refused, NodeEvent::Started(NodeId(2)), received("temp", &[b'7'; 64])]
    );
    let values: Vec<_> = bed.server.manager.channels().into_iter().map(|channel| channel.value).collect();
    assert_eq!(values, [&[b'7'; 64][..], b"on"]);
    assert!(bed.notices().any(|notice| notice == Notice::Carried(CLIENT, true)));
}

#[test]
fn a_publish_that_the_bus_does_not_carry_is_not_stored_and_is_counted() {
    let mut bed = Testbed::new(1);
    bed.tamper = Box::new(|_| None);
    let outcomes: Vec<_> =
        (0..65).map(|_| bed.server.manager.publish(CLIENT, Some(ChannelId(1)), b"on", bed.now)).collect();
    assert_eq!(outcomes[63..], [Ok(()), Err(Refusal::Busy)]);
    bed.run(4);
    assert_eq!(bed.notices().filter(|notice| *notice == Notice::Carried(CLIENT, false)).count(), 64);
    assert_eq!(bed.server.manager.counters().0.unconfirmed, 64);
    assert_eq!(bed.server.manager.channel(ChannelId(1)).unwrap().value, b"");
}

#[test]
fn no_orders_pile_up_behind_one_that_is_overdue() {
    let mut bed =
        Testbed::with(Settings { ping_interval: None, ..SETTINGS }, AddressBook::default(), Instant::now());
    let publish = |bed: &mut Testbed| bed.server.manager.publish(CLIENT, Some(ChannelId(1)), b"on", bed.now);
    bed.power_up(1);
    bed.tamper = Box::new(|_| None);
    assert_eq!(publish(&mut bed), Ok(()));
    bed.run(4);
    assert_eq!(publish(&mut bed), Err(Refusal::Stuck));
    assert_eq!(bed.server.manager.upload(ONE, &firmware(8), bed.now), Err(Refusal::Stuck));
    bed.tamper = Box::new(Some);
    bed.run(1);
    assert_eq!(publish(&mut bed), Ok(()));
}

#[test]
fn a_message_is_not_joined_across_an_outage() {
    let mut bed = Testbed::new(1);
    bed.inject(&"10200000#3131313131313131".parse().unwrap());
    bed.server.manager.bus_lost();
    bed.server.manager.bus_found(bed.now);
    bed.inject(&"00300000#33".parse().unwrap());
    assert_eq!(bed.server.manager.channel(ChannelId(0)).unwrap().value, b"");
    assert_eq!(bed.server.manager.counters().1, 2);
}

#[test]
fn a_quiet_node_is_not_blamed_for_a_stall_of_ours() {
    let mut bed = Testbed::new(1);
    bed.now += Duration::from_secs(20);
    bed.run(1);
    assert_eq!(states(&bed), [(1, NodeState::Connected)]);
}

#[test]
fn a_restarted_manager_finds_running_nodes_and_keeps_their_channel_ids() {
    let mut old = Testbed::new(2);
    let book = AddressBook::from_json(&old.server.manager.poll_book().unwrap().to_json()).unwrap();
    let mut bed = Testbed::with(SETTINGS, book, old.now);
    bed.nodes = old.nodes;
    bed.power_up(3);
    bed.nodes[1].publish("node$(ID)/led", b"mine").unwrap();
    bed.settle();
    assert_eq!(states(&bed), [1, 2, 3].map(|id| (id, NodeState::Connected)));
    let channel = bed.server.manager.channels().into_iter().find(|channel| channel.value == b"mine");
    assert_eq!(channel.unwrap().name, "node2/led");
}

#[test]
fn a_silent_node_is_given_up_and_found_again() {
    let mut bed = Testbed::new(2);
    let unplugged = bed.nodes.remove(0);
    bed.run(10);
    assert_eq!(states(&bed).len(), 2);
    bed.run(2);
    assert_eq!(states(&bed), [(2, NodeState::Connected)]);
    assert!(
        bed.notices()
            .any(|it| matches!(it, Notice::Node(NodeInfo { id: ONE, state: NodeState::Unresponsive, .. })))
    );
    bed.nodes.push(unplugged);
    bed.run(30);
    assert_eq!(states(&bed).len(), 2);
}

#[test]
fn old_drivers_are_not_pinged_and_a_zero_udid_gets_no_address() {
    let mut bed = Testbed::new(0);
    for frame in ["10140104#0000000000000000", "10140102#0102030405060708", "10340301#"] {
        bed.inject(&frame.parse().unwrap());
    }
    bed.run(60);
    assert_eq!(bed.carried, ["10140201#0102030405060708".parse().unwrap()]);
    assert_eq!(states(&bed), [(1, NodeState::Connected)]);
}

#[test]
fn a_node_without_a_manager_backs_off_and_one_without_firmware_stays_in_its_bootloader() {
    let mut bed = Testbed::new(0);
    bed.tamper = Box::new(|frame| Some(frame).filter(|frame| frame.id().value() == 0x1014_0104));
    bed.nodes.push(Node::new(Udid([1; 8]), bed.now).with_firmware(None));
    bed.run(20);
    assert_eq!(bed.carried.len(), 7 * 3);
    bed.tamper = Box::new(Some);
    bed.run(30);
    assert_eq!(states(&bed), [(1, NodeState::Bootloader)]);
    assert_eq!(upload(&mut bed, &firmware(100)), Ok(()));
    assert_eq!(states(&bed), [(1, NodeState::Connected)]);
}

#[test]
fn a_whole_flash_goes_up_and_comes_down_and_a_small_image_erases_it() {
    let (mut bed, image) = (Testbed::new(1), firmware(248 << 10));
    assert_eq!(upload(&mut bed, &image), Ok(()));
    assert!(bed.nodes[0].flash() == image.to_bytes());
    bed.server.manager.download(ONE, 0, bed.now).unwrap();
    assert!(job_outcome(&mut bed) == Ok(Some(image.to_bytes())));

    assert_eq!(upload(&mut bed, &Image::new(0x2003, &[1, 2]).unwrap()), Ok(()));
    assert_eq!(bed.nodes[0].flash()[..6], [0xFF, 0xFF, 0xFF, 1, 2, 0xFF]);
    assert!(bed.nodes[0].flash()[6..].iter().all(|&byte| byte == 0xFF));
}

#[test]
fn half_an_image_is_never_started_and_the_upload_can_be_repeated() {
    let (mut bed, image) = (Testbed::new(1), firmware(1000));
    let flip = |frame: Frame| {
        if frame.id().value() == 0x1024_1600 { Frame::new(frame.id(), &[0; 8]).ok() } else { Some(frame) }
    };
    bed.tamper = after(0x1034_1701, 2, flip);
    assert_eq!(upload(&mut bed, &image), Err(JobError::Crc(0x2080)));
    bed.tamper = Box::new(Some);
    bed.server.manager.reboot(CLIENT, ONE, false, bed.now).unwrap();
    bed.run(60);
    bed.server.manager.download(ONE, 128, bed.now).unwrap();
    assert_eq!(job_outcome(&mut bed), Ok(Some(image.to_bytes()[..128].to_vec())));
    assert_eq!(states(&bed), [(1, NodeState::Bootloader)]);
    assert_eq!(
        node_events(&mut bed.nodes[0]),
        [NodeEvent::Started(ONE), NodeEvent::Rebooted, NodeEvent::Rebooted, NodeEvent::Rebooted]
    );

    assert_eq!(upload(&mut bed, &image), Ok(()));
    assert_eq!(
        (&bed.nodes[0].flash()[..1000], states(&bed)),
        (&image.to_bytes()[..], vec![(1, NodeState::Connected)])
    );
}

#[test]
fn every_step_has_a_time_limit() {
    for (last_heard, nth, step) in [
        (0, 0, Step::Boot),
        (0x1034_0700, 1, Step::Signature),
        (0x1034_1300, 1, Step::AddressToErase),
        (0x1034_1500, 1, Step::Erase),
        (0x1034_1D00, 1, Step::Address),
        (0x1034_1500, 2, Step::Write),
        (0x1034_1700, 1, Step::Commit),
        (0x1034_1701, 2, Step::Leave),
    ] {
        let mut bed = Testbed::new(1);
        bed.tamper = after(last_heard, nth, |_| None);
        assert_eq!(upload(&mut bed, &firmware(72)), Err(JobError::Timeout(step)));
        assert_eq!(bed.server.manager.counters().0.failed_jobs, 1);
    }
}

#[test]
fn another_chip_is_not_erased_and_goes_back_to_its_application() {
    let mut bed = Testbed::new(1);
    let before = bed.nodes[0].flash().to_vec();
    bed.tamper = after(0, 0, |frame| {
        if frame.id().value() == 0x1034_1300 { "10341300#10020305".parse().ok() } else { Some(frame) }
    });
    assert_eq!(upload(&mut bed, &firmware(72)), Err(JobError::WrongChip("10020305".to_owned())));
    assert!(bed.nodes[0].flash() == before);
    assert_eq!(states(&bed), [(1, NodeState::Connected)]);
}

#[test]
fn a_restart_or_the_loss_of_the_bus_ends_a_job_at_once() {
    let disturbances: [(fn(&mut Testbed), _); 2] = [
        (|bed| bed.power_up(1), JobError::Restarted),
        (|bed| bed.server.manager.bus_lost(), JobError::BusLost),
    ];
    for (disturb, error) in disturbances {
        let mut bed = Testbed::new(2);
        bed.tamper = after(0x1034_1701, 1, |_| None);
        bed.server.manager.upload(ONE, &firmware(500), bed.now).unwrap();
        bed.settle();
        assert_eq!(bed.server.manager.download(NodeId(2), 0, bed.now), Err(Refusal::JobRunning(ONE)));
        assert_eq!(bed.server.manager.reboot(CLIENT, ONE, true, bed.now), Err(Refusal::JobRunning(ONE)));
        (bed.tamper, bed.nodes) = (Box::new(Some), Vec::new());
        disturb(&mut bed);
        assert_eq!(job_outcome(&mut bed), Err(error));
    }
}

#[test]
fn a_job_that_starts_while_its_node_boots_succeeds() {
    for frames_before in 0..8 {
        let mut bed = Testbed::new(1);
        bed.nodes[0].handle_frame(&"10340601#".parse().unwrap(), bed.now);
        for _ in 0..frames_before {
            let frame = bed.nodes[0].poll_frame().or_else(|| bed.server.manager.poll_frame()).unwrap();
            bed.inject(&frame);
        }
        assert_eq!(upload(&mut bed, &firmware(72)), Ok(()), "{frames_before}");
    }
}

#[test]
fn random_frames_disturb_neither_nodes_nor_an_upload() {
    let (mut bed, image, mut random) = (Testbed::new(3), firmware(20_000), fastrand::Rng::with_seed(8));
    let channels = bed.server.manager.channels();
    bed.server.manager.upload(ONE, &image, bed.now).unwrap();
    while let Some(frame) =
        bed.server.manager.poll_frame().or_else(|| bed.nodes.iter_mut().find_map(Node::poll_frame))
    {
        bed.inject(&frame);
        for _ in 0..20 {
            // Cleared bits make most of them look like frames of our nodes.
            let id = Id::extended(random.u32(..) & 0x1074_FFFF).unwrap();
            let noise = Frame::new(id, &random.u64(..).to_be_bytes()[..random.usize(..=8)]).unwrap();
            // Nothing tells a well-formed order to a node from a real one, so only the manager hears those.
            let is_order =
                |function: Function| function == Function::BOOT || function.ack().is_bootloader_ack();
            if matches!(Message::header(&noise), Some((_, Subject::System(function, _))) if is_order(function))
            {
                bed.server.manager.handle_frame(&noise, Timestamp::default(), bed.now);
            } else {
                bed.inject(&noise);
            }
        }
    }
    assert_eq!(job_outcome(&mut bed), Ok(None));
    assert!(bed.nodes[0].flash().starts_with(&image.to_bytes()));
    assert_eq!(states(&bed), [1, 2, 3].map(|id| (id, NodeState::Connected)));
    assert!(
        channels.iter().all(
            |channel| bed.server.manager.find_channel(ChannelId::NONE, &channel.name) == Some(channel.id)
        )
    );
    let (counters, broken) = bed.server.manager.counters();
    assert!(counters.unexpected > 0 && broken > 0);
}
