//! The terminal, taken over for as long as a value lives.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::os::unix::fs::OpenOptionsExt;

use log::LevelFilter;
use ratatui::backend::CrosstermBackend;
use ratatui::crossterm::{cursor, execute, terminal};

#[derive(Clone, Copy)]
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
        let typed = match self.keyboard.read(&mut buffer) {
            Err(error) if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => {
                &[][..]
            }
            Ok(0) | Err(_) => return vec![Key::Quit],
            Ok(length) => &buffer[..length],
        };
        let key_at = |start: usize| {
            let is_typed = |bytes: &&str| typed[start..].starts_with(bytes.as_bytes());
            KEYS.iter().find(|(spellings, _)| spellings.iter().any(is_typed)).map(|(_, key)| *key)
        };
        (0..typed.len()).filter_map(key_at).collect()
    }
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
