//! One channel against literal frames, and two against each other, on a virtual clock.

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::can::Id;

fn channel(send: u32, receive: u32, options: Options) -> Channel {
    let id = |value| Id::standard(value).unwrap();
    Channel::new(Config { send_id: id(send), receive_id: id(receive), options })
}

fn hear(channel: &mut Channel, frame: &str, now: Instant) -> Result<Option<Vec<u8>>, Error> {
    channel.handle_frame(&frame.parse().unwrap(), Timestamp::default(), now)
}

fn frames(channel: &mut Channel, now: Instant) -> Vec<String> {
    std::iter::from_fn(|| channel.poll_frame(now).unwrap()).map(|frame| frame.to_string()).collect()
}

/// A channel that has sent the first frame of 30 bytes.
fn sender(options: Options, now: Instant) -> Channel {
    let mut channel = channel(0x7E0, 0x7E8, options);
    channel.send((0..30).collect(), now).unwrap();
    assert_eq!(frames(&mut channel, now), ["7E0#101E000102030405"]);
    channel
}

#[test]
fn a_sender_keeps_to_the_receivers_blocks() {
    let now = Instant::now();
    let mut channel = sender(Options { send_padding: Some(0xAA), ..Options::default() }, now);
    hear(&mut channel, "7E8#300200", now).unwrap();
    assert_eq!(frames(&mut channel, now), ["7E0#21060708090A0B0C", "7E0#220D0E0F10111213"]);
    hear(&mut channel, "7E8#310000", now).unwrap();
    assert!(frames(&mut channel, now).is_empty());
    hear(&mut channel, "7E8#300000", now).unwrap();
    assert_eq!(frames(&mut channel, now), ["7E0#231415161718191A", "7E0#241B1C1DAAAAAAAA"]);
    assert!(!channel.is_sending());
}

#[test]
fn the_gap_counts_from_the_echo() {
    let (now, millis) = (Instant::now(), Duration::from_millis);
    let mut channel = sender(Options::default(), now);
    hear(&mut channel, "7E8#30000A", now).unwrap();
    let frame = channel.poll_frame(now).unwrap().unwrap();
    assert!(frames(&mut channel, now + millis(50)).is_empty());
    channel.handle_echo(&frame, now + millis(50));
    assert_eq!(channel.next_wake(), Some(now + millis(60)));
    assert_eq!(frames(&mut channel, now + millis(60)).len(), 1);
}

#[test]
fn a_send_fails_on_silence_overflow_and_endless_waiting() {
    let now = Instant::now();
    assert_eq!(sender(Options::default(), now).poll_frame(now + REMOTE_TIMEOUT), Err(Error::NoFlowControl));
    assert_eq!(hear(&mut sender(Options::default(), now), "7E8#320000", now), Err(Error::Overflow));
    let mut channel = sender(Options { max_waits: 1, ..Options::default() }, now);
    assert_eq!(hear(&mut channel, "7E8#310000", now), Ok(None));
    assert_eq!(hear(&mut channel, "7E8#310000", now), Err(Error::WaitLimit));
    assert!(!channel.is_sending());
}

#[test]
fn a_damaged_message_is_never_delivered() {
    let now = Instant::now();
    let started = || {
        let mut channel = channel(1, 2, Options { block_size: 4, separation: 5, ..Options::default() });
        hear(&mut channel, "002#100F010203040506", now).unwrap();
        assert_eq!(frames(&mut channel, now), ["001#300405"]);
        channel
    };
    assert_eq!(hear(&mut started(), "002#2201020304050607", now), Err(Error::Sequence));
    assert_eq!(hear(&mut started(), "002#210102", now), Err(Error::Malformed));
    assert_eq!(started().poll_frame(now + REMOTE_TIMEOUT), Err(Error::Unfinished));
    assert_eq!(started().abort(), Err(Error::Aborted));
    let mut channel = started();
    assert_eq!(hear(&mut channel, "002#0107", now), Ok(Some(vec![7])));
    assert_eq!(channel.poll_frame(now), Err(Error::Interrupted));
    assert_eq!(hear(&mut channel, "002#1000000010000000", now), Err(Error::Length));
    assert_eq!(frames(&mut channel, now), ["001#320405"]);
    assert_eq!(channel.abort(), Ok(()));
}

#[test]
fn the_options_decide_which_frames_count() {
    let now = Instant::now();
    let strict = Options { require_padded: Some(true), require_padding: Some(0x55), ..Options::default() };
    let mut padded = channel(1, 2, strict);
    assert_eq!(hear(&mut padded, "002#0107555555555555", now), Ok(Some(vec![7])));
    assert_eq!(hear(&mut padded, "002#0107", now), Err(Error::Malformed));
    assert_eq!(hear(&mut padded, "002#0107555555555500", now), Err(Error::Malformed));
    assert_eq!(hear(&mut padded, "00000002#0107555555555555", now), Ok(None));

    let mut half = sender(Options { half_duplex: true, ..Options::default() }, now);
    assert_eq!(hear(&mut half, "7E8#0107", now), Ok(None));

    let quiet = Options { listen_only: true, enforce_separation: true, separation: 1, ..Options::default() };
    let mut listener = channel(1, 2, quiet);
    for frame in ["002#100E010203040506", "002#2101020304050607", "002#2201"] {
        assert_eq!(hear(&mut listener, frame, now), Ok(None));
    }
    assert!(frames(&mut listener, now).is_empty());
    assert_eq!(listener.send(vec![1], now), Err(Error::CannotSend));
}

#[test]
fn fd_frames_take_the_escaped_form_only_beyond_seven_bytes() {
    let now = Instant::now();
    let first_frame = |length: u8| {
        let mut channel = channel(1, 2, Options { fd: Fd::new(16, true), ..Options::default() });
        channel.send((0..length).collect(), now).unwrap();
        frames(&mut channel, now).remove(0)
    };
    assert_eq!(first_frame(2), "001##1020001");
    assert_eq!(first_frame(8), "001##100080001020304050607CCCC");
    assert_eq!(first_frame(14), "001##1000E000102030405060708090A0B0C0D");
    assert_eq!(first_frame(15), "001##1100F000102030405060708090A0B0C0D");
    assert_eq!(hear(&mut channel(1, 2, Options::default()), "002##00107", now), Ok(None));
    assert_eq!([7, 9, 65].map(|length| Fd::new(length, false)), [None; 3]);
}

proptest! {
    #[test]
    fn any_message_arrives_whole(
        message in prop_oneof![vec(any::<u8>(), 1..30), vec(any::<u8>(), 4080..=MAX_MESSAGE_BYTES)],
        block_size: u8, separation: u8, address: Option<u8>, send_padding: Option<u8>,
        frame_bytes in proptest::sample::select(&[0, 8, 12, 20, 64][..]),
    ) {
        let fd = Fd::new(frame_bytes, false);
        let options = Options {
            fd, hears_fd: true,
            block_size, separation, send_padding, send_address: address, receive_address: address,
            require_padded: fd.is_none().then_some(send_padding.is_some()), require_padding: send_padding,
            ..Options::default()
        };
        let (mut sender, mut receiver) = (channel(1, 2, options.clone()), channel(2, 1, options));
        let (mut now, mut received) = (Instant::now(), None);
        sender.send(message.clone(), now).unwrap();
        while let Some(wake) = sender.next_wake() {
            now = wake;
            let frame = sender.poll_frame(now).unwrap().unwrap();
            sender.handle_echo(&frame, now);
            received = receiver.handle_frame(&frame, Timestamp::default(), now).unwrap();
            if let Some(answer) = receiver.poll_frame(now).unwrap() {
                sender.handle_frame(&answer, Timestamp::default(), now).unwrap();
            }
        }
        prop_assert_eq!(received, Some(message));
    }

    #[test]
    fn no_frames_cause_a_panic(input in vec(prop_oneof![0..0x33u8, any::<u8>()], 0..400)) {
        fuzz(&input);
    }
}
