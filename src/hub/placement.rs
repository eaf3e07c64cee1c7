//! Which CPU the threads that move frames run on.

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

const THIS_THREAD: Pid = Pid::from_raw(0);
/// With so few CPUs, a loop that wakes the router on another one costs more than that CPU gives.
const FEW_CPUS: usize = 2;
/// Up to here, waking the router on another CPU would cost more than routing.
const SMALL_BATCH_BYTES: usize = 2048;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum RouterCpu {
    /// The last one that the process may use.
    Last,
    Exactly(usize),
    Unpinned,
}

/// None leaves a thread to the kernel.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Placement {
    pub router: Option<usize>,
    pub loops: Option<usize>,
}

impl Placement {
    pub(super) fn new(choice: RouterCpu) -> Self {
        let allowed = sched_getaffinity(THIS_THREAD).unwrap_or_default();
        let allowed: Vec<usize> =
            (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).collect();
        Self::among(&allowed, choice)
    }

    fn among(allowed: &[usize], choice: RouterCpu) -> Self {
        let router = match choice {
            RouterCpu::Last => allowed.last().copied(),
            RouterCpu::Exactly(cpu) => Some(cpu),
            RouterCpu::Unpinned => None,
        };
        Self { router, loops: router.filter(|_| allowed.len() <= FEW_CPUS) }
    }

    /// The largest batch that a loop routes by itself. On the router's own CPU, handing one over gains nothing.
    pub(super) fn shortcut_bytes(self) -> usize {
        if self.loops.is_some() { usize::MAX } else { SMALL_BATCH_BYTES }
    }
}

/// Holds this thread, and those that it starts, to `cpu`.
pub(super) fn pin(cpu: Option<usize>) -> nix::Result<()> {
    let Some(cpu) = cpu else { return Ok(()) };
    let mut only = CpuSet::new();
    only.set(cpu)?;
    sched_setaffinity(THIS_THREAD, &only)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_loops_join_the_router_only_on_a_small_machine() {
        let place = |allowed: &[usize], choice| {
            let Placement { router, loops } = Placement::among(allowed, choice);
            (router, loops)
        };
        assert_eq!(place(&[2, 5], RouterCpu::Last), (Some(5), Some(5)));
        assert_eq!(place(&[0, 1], RouterCpu::Exactly(0)), (Some(0), Some(0)));
        assert_eq!(place(&[0, 1], RouterCpu::Unpinned), (None, None));
        assert_eq!(place(&[0, 1, 2, 3], RouterCpu::Last), (Some(3), None));
        let shortcut = |allowed: &[usize]| Placement::among(allowed, RouterCpu::Last).shortcut_bytes();
        assert_eq!((shortcut(&[0, 1]), shortcut(&[0, 1, 2])), (usize::MAX, SMALL_BATCH_BYTES));
    }
}
