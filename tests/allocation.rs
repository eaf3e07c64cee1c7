//! Steady routing allocates nothing. The hub runs in this process, under an allocator that counts.

use std::alloc::{GlobalAlloc, Layout, System};
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use boring::ssl::{Ssl, SslContext, SslFiletype, SslMethod, SslSignatureAlgorithm};

const PATIENCE: Duration = Duration::from_secs(60);
/// What a round may spend on buffers that grow once: less than one allocation for each of its 300 reads.
const GROWTH: u64 = 100;

struct Counting;

static ALLOCATIONS: AtomicU64 = AtomicU64::new(0);

#[allow(unsafe_code, reason = "an allocator can only be written so")]
// SAFETY: every call goes unchanged to the system's allocator. Growing falls back on `alloc`, and so is counted.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.fetch_add(1, Ordering::Relaxed);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn padded<const N: usize>(start: &[u8]) -> [u8; N] {
    std::array::from_fn(|index| start.get(index).copied().unwrap_or(0))
}

/// Two free ports on an address that nothing else uses.
fn free_addresses() -> [SocketAddr; 2] {
    let host = [127, 255, fastrand::u8(..), fastrand::u8(1..255)];
    [(); 2]
        .map(|()| TcpListener::bind(SocketAddr::from((host, 0))).unwrap())
        .map(|held| held.local_addr().unwrap())
}

fn connect_tcp(address: SocketAddr) -> TcpStream {
    let stream = TcpStream::connect(address).unwrap();
    stream.set_nodelay(true).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

/// The allocations in each of eight rounds of 76,950 frames, after a round in which buffers grow.
fn allocations_by_round(mut agent: impl Read + Write, bus_id: u8, socket: &Path) -> [u64; 8] {
    let mut register = padded::<392>(&[2, 0, 0x84, 1, b'a' + bus_id]);
    (register[132], register[136]) = (1, b'i');
    agent.write_all(&[&padded::<12>(&[1, 0, 8, 0, 0, 1])[..], &register].concat()).unwrap();
    agent.read_exact(&mut [0; 24]).unwrap();
    let mut client = UnixStream::connect(socket).unwrap();
    client.set_read_timeout(Some(PATIENCE)).unwrap();
    client.write_all(&[padded::<12>(&[1, 0, 8, 0, 0, 2]), padded(&[6, 0, 8, 0, bus_id])].concat()).unwrap();
    client.read_exact(&mut [0; 12]).unwrap();

    let mut frame = padded::<28>(&[0x40, 0, 24, 0, 0x23, 1]);
    frame[17] = 8;
    let (frames, mut buffer) = (frame.repeat(512), vec![0; 28 * 512]);
    // A lone frame takes the shortcut and a burst takes the rings: from the bus, to it, and as echoes.
    let mut allocations_in_a_round = || {
        let before = ALLOCATIONS.load(Ordering::Relaxed);
        for length in [28, 28 * 512].into_iter().cycle().take(100) {
            let buffer = &mut buffer[..length];
            agent.write_all(&frames[..length]).unwrap();
            client.read_exact(buffer).unwrap();
            client.write_all(buffer).unwrap();
            agent.read_exact(buffer).unwrap();
            buffer.chunks_mut(28).for_each(|echo| echo[19] |= 2);
            agent.write_all(buffer).unwrap();
            client.read_exact(buffer).unwrap();
        }
        ALLOCATIONS.load(Ordering::Relaxed) - before
    };
    assert!(allocations_in_a_round() > 0, "the allocator does not count");
    let mut rounds = [(); 8].map(|()| allocations_in_a_round());
    rounds.sort_unstable();
    rounds
}

#[test]
fn steady_routing_allocates_nothing_on_unix_and_tcp_and_nothing_for_a_frame_on_tls() {
    let (folder, [tcp, tls]) = (tempfile::tempdir().unwrap(), free_addresses());
    let (state, socket) = (folder.path().display(), folder.path().join("hub.sock"));
    let flags = format!(
        "--listen tcp://{tcp} --listen tls://{tls} --listen unix://{state}/hub.sock --max-frame-age 60000"
    );
    let line = format!("canhub hub --log-level warn --state-dir {state} {flags}");
    std::thread::spawn(move || canhub::run_command_line(line.split(' ').map(Into::into)));
    let deadline = Instant::now() + PATIENCE;
    while UnixStream::connect(&socket).is_err() {
        assert!(Instant::now() < deadline, "the hub did not start");
        std::thread::yield_now();
    }

    // A loop's last spare batch may be needed for the first time in any round.
    let rounds = allocations_by_round(connect_tcp(tcp), 1, &socket);
    assert!(rounds[..5] == [0; 5] && rounds[7] <= GROWTH, "{rounds:?}");

    // BoringSSL is the peer because it allocates in C, uncounted. rustls allocates for each of a round's 300 records.
    let mut settings = SslContext::builder(SslMethod::tls()).unwrap();
    settings.set_certificate_file(folder.path().join("hub.crt"), SslFiletype::PEM).unwrap();
    settings.set_private_key_file(folder.path().join("hub.key"), SslFiletype::PEM).unwrap();
    settings.set_verify_algorithm_prefs(&[SslSignatureAlgorithm::ED25519]).unwrap();
    let agent = Ssl::new(&settings.build()).unwrap().connect(connect_tcp(tls)).unwrap();
    let rounds = allocations_by_round(agent, 2, &socket);
    assert!(rounds[4] <= 2 * 300 && rounds[7] <= 2 * 300 + GROWTH, "{rounds:?}");
}
