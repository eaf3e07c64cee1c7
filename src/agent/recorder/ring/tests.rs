use super::*;
use crate::agent::recorder::disk::Folder;
use crate::agent::recorder::testbed::MemoryDisk;
use crate::can::recording::{Block, Entry, Gap, RunId, Section};

/// The block for one second of run 1, of about `bytes` bytes.
fn filler(second: i64, bytes: usize) -> Arc<Stored> {
    let (from, until) = Default::default();
    let entries = vec![Entry::Gap(Gap { from, until, reason: GapReason::Overrun, frames: None }); bytes / 32];
    let period =
        Period { run: RunId(1), start: second * 1_000_000, end: (second + 1) * 1_000_000, origin: 0 };
    Arc::new(
        Block {
            period,
            is_behind: false,
            sections: vec![Section { bus: "can0".into(), first: 0, is_down: false, entries }],
        }
        .encode(),
    )
}

#[test]
fn finding_a_block_reads_a_sliver_of_the_ring() {
    let disk = MemoryDisk::default();
    Ring::new(disk.clone(), 256 << 20)
        .perform(Job::Append((0..1500).map(|second| filler(second, 8000)).collect()));
    let mut ring = Ring::new(disk.clone(), 256 << 20);
    let mut cost = |job| {
        disk.0.borrow_mut().bytes_read = 0;
        (ring.perform(job), disk.0.borrow().bytes_read)
    };
    assert!(cost(Job::Scan).1 < 300_000);
    for second in [0, 1, 517, 518, 777, 1499] {
        let after = Place { run: RunId(1), file: None, uptime: second * 1_000_000 };
        let (Done::Read(Some(loaded)), bytes) = cost(Job::Read { after, hint: None }) else {
            panic!("{second}")
        };
        assert!(loaded.block.period.start == after.uptime && bytes < 300_000, "{second}: {bytes}");
    }
}

#[test]
fn a_folder_has_one_agent_which_deletes_only_its_own_files_and_outlives_its_removal() {
    let temporary = tempfile::tempdir().unwrap();
    let path = temporary.path().join("a/b");
    let mut ring = Ring::new(Folder::new(path.clone()), 64 << 10);
    ring.perform(Job::Scan);
    assert_eq!(Folder::new(path.clone()).attach().unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
    let strangers = ["notes.txt", "crash.canrec", &FileNumber(1).name()].map(|name| path.join(name));
    strangers.iter().for_each(|file| std::fs::write(file, "not the recorder's").unwrap());
    let mut append = |seconds: std::ops::Range<i64>| match ring
        .perform(Job::Append(seconds.map(|second| filler(second, 8000)).collect()))
    {
        Done::Stored { error, catalog, .. } => (error.is_none(), catalog.bytes),
        Done::Read(_) => unreachable!(),
    };
    assert!(!append(0..1).0, "the stranger has the name of the first file");
    assert!(matches!(append(0..50), (true, 56_000..=65_536)));
    assert!(strangers.iter().all(|file| file.exists()));
    std::fs::remove_dir_all(&path).unwrap();
    assert!(matches!(append(50..51), (true, 8000..9000)));
    assert_eq!(crate::can::recording::list(&path).unwrap()[0].0, FileNumber(52));
}
