//! Steady routing allocates nothing. The hub runs in this process, under an allocator that counts.

use std::alloc::{GlobalAlloc, Layout, System};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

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

#[test]
fn steady_routing_on_unix_and_tcp_allocates_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let (state, socket) = (folder.path().display().to_string(), folder.path().join("hub.sock"));
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let (unix, tcp) = (format!("unix://{}", socket.display()), format!("tcp://{address}"));
    let arguments =
        ["canhub", "hub", "--state-dir", &state, "--listen", &tcp, "--listen", &unix, "--log-level", "warn"]
            .map(Into::into);
    std::thread::spawn(move || canhub::run_command_line(arguments));
    let deadline = Instant::now() + Duration::from_secs(60);
    let mut client = loop {
        match UnixStream::connect(&socket) {
            Ok(stream) => break stream,
            Err(error) => assert!(Instant::now() < deadline, "{error}"),
        }
        std::thread::yield_now();
    };
    let mut agent = TcpStream::connect(address).unwrap();
    agent.set_nodelay(true).unwrap();
    agent.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    client.set_read_timeout(Some(Duration::from_secs(60))).unwrap();

    let mut register = padded::<392>(&[2, 0, 0x84, 1, b'a']);
    (register[132], register[136]) = (1, b'i');
    agent.write_all(&[&padded::<12>(&[1, 0, 8, 0, 0, 1])[..], &register].concat()).unwrap();
    agent.read_exact(&mut [0; 24]).unwrap();
    client.write_all(&[padded::<12>(&[1, 0, 8, 0, 0, 2]), padded(&[6, 0, 8, 0, 1])].concat()).unwrap();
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
    // Buffers grow to what the traffic needs, which takes a round or a few. After that 76,950 frames need nothing.
    assert!(allocations_in_a_round() > 0, "the allocator does not count");
    let rounds = [(); 8].map(|()| allocations_in_a_round());
    assert!(rounds.iter().filter(|&&count| count == 0).count() >= 5, "{rounds:?}");
}
