//! The bounds on what an outbox holds. They apply as frames are pushed, so that no burst gets past them.

use super::Line;

/// Of all lossy flows together. Beyond it the longest loses its oldest frames.
pub(crate) const LOSSY_BUDGET_BYTES: usize = 1 << 20;
/// Memory that the lossy flows may hold without needing it. Beyond that they free it before one grows.
const SPARE_BYTES: usize = LOSSY_BUDGET_BYTES / 4;
/// The least that is dropped at once, so that the search for the longest flow is seldom made.
const TRIM_BYTES: usize = 4 << 10;

/// Each total counts what was pushed and not what has left, and is made exact only when it reaches a limit.
#[derive(Debug, Default)]
pub(super) struct Budget {
    lossy_bytes: usize,
    reliable_bytes: usize,
}

impl Budget {
    /// Prepares for `bytes` more in the line at `index`.
    #[inline]
    pub(super) fn make_room(&mut self, lines: &mut [Line], index: usize, bytes: usize) {
        if lines[index].flow.reliable {
            self.reliable_bytes = self.reliable_bytes.saturating_add(bytes);
        } else {
            if self.lossy_bytes + bytes > LOSSY_BUDGET_BYTES {
                self.lossy_bytes = trim(lines, LOSSY_BUDGET_BYTES.saturating_sub(bytes));
            }
            self.lossy_bytes += bytes;
            if !lines[index].queue.has_room_for(bytes) {
                free_unused(lines, index);
            }
        }
    }

    #[inline]
    pub(super) fn reliable_exceeds(&mut self, lines: &[Line], limit: usize) -> bool {
        if self.reliable_bytes > limit {
            self.reliable_bytes = queued_bytes(lines, true);
        }
        self.reliable_bytes > limit
    }
}

fn queued_bytes(lines: &[Line], reliable: bool) -> usize {
    lines.iter().filter(|line| line.flow.reliable == reliable).map(|line| line.queue.len_bytes()).sum()
}

/// Drops the oldest frames of the longest lossy flows until `limit` bytes are left, and tells how many are.
#[cold]
fn trim(lines: &mut [Line], limit: usize) -> usize {
    let mut queued = queued_bytes(lines, false);
    while queued > limit
        && let Some(longest) =
            lines.iter_mut().filter(|line| !line.flow.reliable).max_by_key(|line| line.queue.len_bytes())
    {
        let before = longest.queue.len_bytes();
        longest.over_budget += longest.queue.pop((queued - limit).min(before / 2).max(TRIM_BYTES));
        queued -= before - longest.queue.len_bytes();
    }
    queued
}

/// Flows that are long in turn would otherwise each keep the whole budget's worth of memory.
#[cold]
fn free_unused(lines: &mut [Line], growing: usize) {
    let is_other = |index: usize, line: &Line| index != growing && !line.flow.reliable;
    let others = lines.iter().enumerate().filter(|(index, line)| is_other(*index, line));
    if others.map(|(_, line)| line.queue.spare_bytes()).sum::<usize>() > SPARE_BYTES {
        let others = lines.iter_mut().enumerate().filter(|(index, line)| is_other(*index, line));
        others.for_each(|(_, line)| line.queue.shrink());
    }
}
