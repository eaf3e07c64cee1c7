//! The terminal, taken over for as long as a value lives.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::os::unix::fs::OpenOptionsExt;

use log::LevelFilter;
use ratatui::backend::CrosstermBackend;
use ratatui::crossterm::{cursor, execute, terminal};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Key {
    Quit,
    Pause,
    Clear,
    Signals,
    Scroll(isize),
}

const PAGE: isize = 10;
const KEYS: [(&[&str], Key); 10] = [
    (&["q", "Q", "\x03", "\x1c"], Key::Quit),
    (&[" "], Key::Pause),
    (&["c"], Key::Clear),
    (&["s"], Key::Signals),
    (&["k", "\x1b[A", "\x1bOA"], Key::Scroll(-1)),
    (&["j", "\x1b[B", "\x1bOB"], Key::Scroll(1)),
    (&["\x1b[5~"], Key::Scroll(-PAGE)),
    (&["\x1b[6~"], Key::Scroll(PAGE)),
    (&["g", "\x1b[H", "\x1b[1~"], Key::Scroll(isize::MIN)),
    (&["G", "\x1b[F", "\x1b[4~"], Key::Scroll(isize::MAX)),
];

pub(super) struct Terminal {
    /// Never dropped: it would try to show the cursor, and panic over a terminal that has gone.
    screen: std::mem::ManuallyDrop<ratatui::Terminal<CrosstermBackend<io::Stdout>>>,
    /// Read here, because crossterm's reader spins for ever once the terminal has hung up.
    keyboard: File,
    log_level: LevelFilter,
}

impl Terminal {
    pub(super) fn enter() -> io::Result<Self> {
        let keyboard = File::options().read(true).custom_flags(libc::O_NONBLOCK).open("/dev/tty")?;
        let screen =
            std::mem::ManuallyDrop::new(ratatui::Terminal::new(CrosstermBackend::new(io::stdout()))?);
        let entered = Self { screen, keyboard, log_level: log::max_level() };
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            restore();
            report(panic);
        }));
        if io::stderr().is_terminal() {
            log::set_max_level(LevelFilter::Off);
        }
        terminal::enable_raw_mode()?;
        execute!(io::stdout(), terminal::EnterAlternateScreen, terminal::Clear(terminal::ClearType::All))?;
        Ok(entered)
    }

    pub(super) fn draw(&mut self, draw: impl FnOnce(&mut ratatui::Frame<'_>)) -> io::Result<()> {
        self.screen.draw(draw).map(drop)
    }

    /// The keys pressed since the last call. A terminal that has gone counts as `Quit`.
    pub(super) fn keys(&mut self) -> Vec<Key> {
        let mut buffer = [0; 256];
        match self.keyboard.read(&mut buffer) {
            Err(error) if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => {
                Vec::new()
            }
            Ok(0) | Err(_) => vec![Key::Quit],
            Ok(length) => keys_in(&buffer[..length]),
        }
    }
}

/// An escape sequence is taken whole, since those of other keys may end in one of our letters.
fn keys_in(mut typed: &[u8]) -> Vec<Key> {
    let strokes = std::iter::from_fn(|| {
        let length = match typed {
            [0x1b, b'[' | b'O', rest @ ..] => {
                3 + rest.iter().position(|byte| (b'@'..=b'~').contains(byte))?
            }
            _ => 1,
        };
        typed.split_off(..length)
    });
    let key =
        |stroke: &[u8]| KEYS.iter().find(|(spellings, _)| spellings.iter().any(|it| it.as_bytes() == stroke));
    strokes.filter_map(key).map(|(_, key)| *key).collect()
}

impl Drop for Terminal {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            restore();
        }
        log::set_max_level(self.log_level);
    }
}

/// A terminal that cannot be restored has gone, and there is nobody left to tell.
fn restore() {
    let _ = terminal::disable_raw_mode();
    let _ = execute!(io::stdout(), terminal::LeaveAlternateScreen, cursor::Show);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_function_key_is_not_taken_for_its_last_letter() {
        assert_eq!(keys_in(b"\x1bOQ\x1b[1;5Q \x1b[6~q\x1b["), [Key::Pause, Key::Scroll(PAGE), Key::Quit]);
    }
}
