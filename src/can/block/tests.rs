use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::can::{Id, any_frame};

type Stamped = (Timestamp, Frame);

fn encode(encoder: &mut Encoder, frames: &[Stamped]) -> Vec<u8> {
    frames.iter().for_each(|(time, frame)| encoder.push(*time, frame));
    let (size, mut block) = (encoder.size(), Vec::new());
    encoder.finish(&mut block);
    assert_eq!(block.len(), size);
    block
}

fn decode(decoder: &mut Decoder, block: &[u8]) -> Result<Vec<Stamped>, BlockError> {
    let mut frames = Vec::new();
    decoder.decode(block, MAX_FRAMES, |time, frame| frames.push((time, *frame))).map(|_| frames)
}

/// Frames of every kind, with counters, noise, jitter and a step back of the clock.
fn traffic(rounds: u64) -> Vec<Stamped> {
    let mut frames = Vec::new();
    for round in 0..rounds {
        let noise = round.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 56;
        let start = 1_700_000_000_000_000 + round * 10_000 + noise - if round > 40 { 5_000_000 } else { 0 };
        let texts = [
            format!("123#{:02X}00FF{noise:02X}", round % 256),
            format!("18FEF100##3{:024X}", round * 3),
            ["7DF#R8", "20000004#0004000000000000", "001#", "002#01", "003##0"][noise as usize % 5].into(),
        ];
        let stamp =
            |(at, text): (u64, String)| (Timestamp::from_micros(start + at * 230), text.parse().unwrap());
        frames.extend((0..).zip(texts).map(stamp));
    }
    frames
}

/// Recordings hold such blocks, so this file may never be made anew.
#[test]
fn the_stored_format_is_unchanged() {
    let stored = include_bytes!("../../../tests/fuzz/seeds/block/traffic");
    assert_eq!(decode(&mut Decoder::default(), stored), Ok(traffic(100)));
    assert_eq!(encode(&mut Encoder::default(), &traffic(100)), stored);
}

#[test]
fn later_blocks_gain_from_earlier_ones() {
    let (frames, mut encoder) = (traffic(40), Encoder::default());
    encode(&mut encoder, &frames[..90]);
    let alone = encode(&mut Encoder::default(), &frames[90..]).len();
    assert!(encode(&mut encoder, &frames[90..]).len() * 3 < alone * 2);
}

#[test]
fn a_block_that_expands_too_far_is_refused_unread() {
    let block = encode(&mut Encoder::default(), &traffic(100));
    let refusal = Decoder::default().decode(&block, 299, |_, _| panic!("a frame was read"));
    assert_eq!(refusal, Err(BlockError::TooLarge { frames: 300, limit: 299 }));
    let refusal = Decoder::default().decode(&[0xFF, 0xFF, 0x7F, 1], usize::MAX, |_, _| {});
    assert_eq!(refusal, Err(BlockError::TooLarge { frames: (1 << 21) - 1, limit: MAX_FRAMES }));
}

#[test]
fn a_block_that_is_cut_or_padded_is_refused() {
    let block = encode(&mut Encoder::default(), &traffic(20));
    for bad in [&[][..], &[0x80; 4], &block[..block.len() / 2], &[&block[..], &[0]].concat()] {
        assert_eq!(decode(&mut Decoder::default(), bad), Err(BlockError::Damaged));
    }
}

#[test]
fn more_ids_than_are_remembered_still_come_back() {
    for length in [1, 64] {
        let frame = |n: u32| Frame::fd(Id::extended(n % 1100).unwrap(), &vec![n as u8; length]).unwrap();
        let frames: Vec<_> = (0..2300).map(|n| (Timestamp::from_micros(n.into()), frame(n))).collect();
        assert_eq!(decode(&mut Decoder::default(), &encode(&mut Encoder::default(), &frames)), Ok(frames));
    }
}

#[test]
#[ignore = "needs CANHUB_CORPUS"]
fn the_corpus_costs_under_two_bytes_a_frame() {
    for name in ["car-first-10000.log", "icsim-sample.log"] {
        let path = std::path::Path::new(&std::env::var("CANHUB_CORPUS").unwrap()).join(name);
        let records = crate::can::log::Reader::open(&path).unwrap().map(Result::unwrap);
        let frames: Vec<_> = records.map(|record| (record.time.unwrap(), record.frame)).collect();
        let mut bytes = 0;
        for part in frames.chunks(3000) {
            let block = encode(&mut Encoder::default(), part);
            assert_eq!(decode(&mut Decoder::default(), &block).unwrap(), part);
            bytes += block.len();
        }
        println!("{name}: {:.2} bytes a frame", bytes as f64 / frames.len() as f64);
        assert!(bytes < 2 * frames.len(), "{name}: {bytes} bytes for {} frames", frames.len());
    }
}

proptest! {
    #[test]
    fn any_frames_at_any_times_come_back_exactly(
        kinds in vec((any_frame(), any::<bool>()), 1..8),
        blocks in vec(vec((0..8_usize, any::<u8>(), prop_oneof![0..3000_u64, any::<u64>()]), 0..30), 1..4),
    ) {
        let (mut encoder, mut decoder, mut time) = (Encoder::default(), Decoder::default(), 0_u64);
        for block in blocks {
            let frames: Vec<_> = block.into_iter().map(|(kind, noise, gap)| {
                let (like, passive) = kinds[kind % kinds.len()];
                let payload: Vec<_> = like.payload().iter().map(|byte| byte & noise).collect();
                let frame = Frame::from_word(like.word(), like.kind() == crate::can::Kind::Fd, &payload).unwrap();
                time = time.wrapping_add(gap);
                let frame = frame.with_bit_rate_switch(like.bit_rate_switch()).with_error_passive(passive);
                (Timestamp::from_micros(time), frame)
            }).collect();
            prop_assert_eq!(decode(&mut decoder, &encode(&mut encoder, &frames)), Ok(frames));
        }
    }

    #[test]
    fn no_damage_upsets_the_decoder(damage in vec((any::<usize>(), any::<u8>()), 1..4)) {
        let mut block = encode(&mut Encoder::default(), &traffic(10));
        let length = block.len();
        damage.into_iter().for_each(|(at, byte)| block[at % length] = byte);
        fuzz(&block);
    }
}
