//! Cuts a byte stream into lines of bounded length.

/// A line over the limit. It is reported once, as soon as it passes the limit.
#[derive(Debug, PartialEq)]
pub(super) struct Oversize;

pub(super) struct Framer {
    /// Not counting the line feed.
    max_line: usize,
    partial: Vec<u8>,
    skipping: bool,
}

impl Framer {
    pub(super) fn new(max_line: usize) -> Self {
        Self { max_line, partial: Vec::new(), skipping: false }
    }

    /// Takes bytes from `input` up to the end of the next line.
    pub(super) fn next(&mut self, input: &mut &[u8]) -> Option<Result<Vec<u8>, Oversize>> {
        while !input.is_empty() {
            let end = input.iter().position(|byte| *byte == b'\n');
            let piece = &input[..end.unwrap_or(input.len())];
            *input = &input[end.map_or(input.len(), |end| end + 1)..];
            if self.skipping {
                self.skipping = end.is_none();
            } else if self.partial.len() + piece.len() > self.max_line {
                self.partial.clear();
                self.skipping = end.is_none();
                return Some(Err(Oversize));
            } else {
                self.partial.extend_from_slice(piece);
                if end.is_some() {
                    return Some(Ok(std::mem::take(&mut self.partial)));
                }
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn lines_do_not_depend_on_how_the_bytes_arrive(text in "(a{0,7}\n){0,8}", size in 1..9_usize) {
            let (mut framer, mut lines) = (Framer::new(4), Vec::new());
            for mut chunk in text.as_bytes().chunks(size) {
                lines.extend(std::iter::from_fn(|| framer.next(&mut chunk)));
            }
            let expected = text.lines().map(|line| if line.len() > 4 { Err(Oversize) } else { Ok(line.into()) });
            assert_eq!(lines, expected.collect::<Vec<_>>());
        }
    }
}
