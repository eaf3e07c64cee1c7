//! Traffic that was recorded between the original client, server and a node, played against the gateway.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use super::House;
use crate::harness::{PATIENCE, Tap};

const JOIN: &str = "n10140104#0102030405060708 m10140201#0102030405060708 n10340301#";
const BOOT_ACK: &str = "n10340700#0102030405060708";
const LEAVE: &str = "m10341a00# n10341b00#";

/// Plays the node's side of a script, and the client's.
struct Player {
    bus: Tap,
    address: String,
}

impl Player {
    /// Plays the steps of `script`. The first letter of each says what it is: a frame of the `n`ode or of the
    /// `m`anager, or bytes to (`>`) or from (`<`) the server, where a dot stands for any digit.
    #[track_caller]
    fn play(&mut self, client: &mut TcpStream, script: &str) {
        for step in script.split_whitespace() {
            match step.split_at(1) {
                ("n", frame) => self.bus.send(&[frame.parse().unwrap()]),
                ("m", frame) => {
                    let sent = std::iter::repeat_with(|| self.bus.receive()).find(|received| !received.own);
                    assert_eq!(sent.unwrap().frame, frame.parse().unwrap());
                }
                (">", bytes) => client.write_all(&hex::decode(bytes).unwrap()).unwrap(),
                ("<", expected) => {
                    let mut bytes = vec![0; expected.len() / 2];
                    client.read_exact(&mut bytes).unwrap();
                    let got = hex::encode(bytes);
                    assert!(
                        got.chars().zip(expected.chars()).all(|(a, b)| a == b || b == '.'),
                        "{got} for {expected}"
                    );
                }
                _ => panic!("{step} is no step"),
            }
        }
    }

    /// One run of the client: it logs in, plays `script`, and gets nothing more.
    #[track_caller]
    fn session(&mut self, script: &str) {
        let mut client = TcpStream::connect(&self.address).unwrap();
        client.set_read_timeout(Some(PATIENCE)).unwrap();
        self.play(&mut client, ">0100 <0504454d0100 >020870617373776f7264 <040100");
        self.play(&mut client, script);
        client.shutdown(Shutdown::Write).unwrap();
        let mut rest = Vec::new();
        client.read_to_end(&mut rest).unwrap();
        assert_eq!(hex::encode(rest), "");
    }
}

/// The frames that carry 64 `bytes`, for an identifier with neither the first nor the last flag.
fn fragments(from: char, id: u32, bytes: &[u8]) -> String {
    let flags = [0x1000_0000, 0, 0, 0, 0, 0, 0, 0x0010_0000];
    bytes
        .chunks(8)
        .zip(flags)
        .map(|(data, flag)| format!("{from}{:08x}#{} ", id | flag, hex::encode(data)))
        .collect()
}

#[test]
fn the_recorded_exchanges_and_traces_replay() {
    let house =
        House::start("writable = true\nping_ms = 0\npower_command = ['sh', '-c', 'echo $0 >> power']");
    let mut player = Player { bus: house.bench.tap(&[]), address: house.address() };
    let boot = format!("{JOIN} {BOOT_ACK} {LEAVE} {JOIN}");
    player.session(">03010f <040100 >0e00 <0f00");
    player.session(&boot);
    player.session(
        ">030109 <040100 n10340a00#74656d70 m10340b00#0000 <09090000000474656d7000 >0300 <040100
         n10240a00#6e6f646524284944 n00340a00#292f6c6564 m10340b00#0001 n10300000#32312e35",
    );
    // The last frame is ours alone: the original leaves a node that unregisters to time out.
    player.session(
        "n10341000#74656d70 m10341100#0000 n10341000#6e6f7065 m103411ff# n10340e00#0001 n10340c00#0001 m10340d00#",
    );

    player.session(">03010f <040100 >0e00 <0f1201020102030405060708................");
    player.session(">03010b <040100 >0a00 <0b1b0100000474656d700432312e35010001096e6f6465312f6c656400");
    player.session(">030109 <040100 >0807ffff0474656d70 <090d0100000474656d700432312e35");
    player.session(">091001ffff096e6f6465312f6c6564026f6e m10100001#6f6e");
    player.session(&format!(">094901ffff0474656d7040{} {}", "41".repeat(64), fragments('m', 0, &[0x41; 64])));
    // The device is ours, and has no version or chip id.
    player.session(&format!(">030117 <040100 >1600 <171a43414e485542202043414e30{}", "00".repeat(14)));
    player.session(&format!(">140101 <040100 m10340601# {boot}"));

    let image: Vec<u8> = (0..72).chain([0xFF; 56]).collect();
    let (first_page, second_page) = ("m10341446#00002000 n10341500#", "m10341446#00002040 n10341500#");
    player.session(&format!(
        ">03021213 <040100 >10560100000000000000200000000048{} <1306010000000000
         m10340601# {JOIN} {BOOT_ACK} m10341200# n10341300#100103050104 {first_page} m10341c00# n10341d00#
         {first_page} {} n10341700# m10341601#100ece8c n10341701# <1306010000000040
         {second_page} m10341600#4041424344454647 n10341700# m10341601#dfbc5646 n10341701# <1306015800000048
         {LEAVE} {JOIN} <1306016400000048 <130601fe00000000",
        hex::encode(&image[..72]),
        fragments('m', 0x0024_1600, &image[..64]),
    ));
    // After the second page the original says 177 percent, and we say 100.
    player.session(&format!(
        ">03021213 <040100 >1106010100000048 <1306010000000000 m10340601# {JOIN} {BOOT_ACK}
         {first_page} m10341840# {} <1306015800000040 {second_page} m10341840# {} <1306016400000080
         {LEAVE} {JOIN} <1306016400000048 <130601fe00000000 <12818e0101000000480000200000000080{}",
        fragments('n', 0x0024_1900, &image[..64]),
        fragments('n', 0x0024_1900, &image[64..]),
        hex::encode(&image),
    ));

    player.session(">030106 <040100 >1500 <060b4000000000000000000000");
    player.session(">030107 <040100 >070100 <070100 <040100");
    assert_eq!(std::fs::read_to_string(house.gateway.path("power")).unwrap(), "off\n");
}
