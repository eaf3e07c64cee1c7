//! Frames on every transport, and who is trusted on the encrypted ones.

use canhub::client::OpenOptions;

use crate::harness::*;

const KINDS: [&str; 6] = [
    "123#DEADBEEF",
    "00000123#",
    "1FFFFFFF#0011223344556677",
    "7FF#R3",
    "456##1AABB",
    "456##0112233445566778899AABBCC",
];

#[test]
fn every_kind_of_frame_crosses_every_transport() {
    let hub = Hub::start();
    hub.allow_writing();
    for scheme in SCHEMES {
        let (_agent, bus) = (hub.agent(scheme, scheme, &["can0=virtual"]), format!("{scheme}/can0"));
        let dump = hub.client_online(scheme, &["dump", "--format", "log", "--count", "6", &bus]);
        run(hub.client(scheme, &[&["send", &bus], &KINDS[..]].concat())).success();
        assert_eq!(kernel::logged_frames(&dump.finish().success()), KINDS, "{scheme}");
    }
}

#[test]
fn a_burst_of_1024_frames_on_a_clean_link_loses_nothing() {
    let hub = Hub::start();
    hub.allow_writing();
    for scheme in SCHEMES {
        let (_agent, bus) = (hub.agent(scheme, scheme, &["can0=virtual"]), format!("{scheme}/can0"));
        for reliable in [false, true] {
            let mut reader = hub.open(scheme, &bus, OpenOptions::new().reliable(reliable));
            let mut writer = hub.open(scheme, &bus, OpenOptions::new().reliable(reliable));
            writer.send(&numbered(0..1024));
            for expected in numbered(0..1024) {
                assert_eq!(reader.receive().frame, expected, "{scheme}");
            }
        }
    }
}
