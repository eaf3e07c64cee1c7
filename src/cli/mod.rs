//! Arguments in, exit code out.

mod admin;
mod agent;
mod client;
#[cfg(feature = "full")]
mod console;
mod convert;
mod demo;
#[cfg(feature = "full")]
mod gateway;
mod hub;
mod invocation;
mod logging;
#[cfg(feature = "full")]
mod nocan;
mod options;
mod output;
#[cfg(feature = "full")]
mod sim;
mod table;
#[cfg(feature = "full")]
mod topic;

use std::error::Error;
use std::ffi::OsString;
use std::io::{self, Write};
use std::process::ExitCode;

use argh::FromArgs;
use log::LevelFilter;

use self::logging::parse_level;
use crate::base::stderr::{self, Stderr};

/// How a command ended. The error's text is shown to the user, and names the cause and the remedy.
type Outcome = Result<(), Box<dyn Error>>;

const USAGE_ERROR: u8 = 2;

/// CAN buses over the network.
#[derive(FromArgs)]
#[argh(
    help_triggers("-h", "--help", "help"),
    example = "{command_name} demo",
    note = "`{command_name} COMMAND --help` describes each command."
)]
struct Arguments {
    /// off, error, warn, info, debug or trace; every command takes it (default: $CAN_HUB_LOG, then info)
    #[argh(option, arg_name = "LEVEL", from_str_fn(parse_level))]
    log_level: Option<LevelFilter>,
    /// print the version
    #[argh(switch, short = 'V')]
    version: bool,
    #[argh(subcommand)]
    command: Option<Command>,
}

#[derive(FromArgs)]
#[argh(subcommand)]
enum Command {
    Demo(demo::Demo),
    Hub(hub::Hub),
    Agent(agent::Agent),
    Client(client::Client),
    Admin(admin::Admin),
    #[cfg(feature = "full")]
    Console(console::Console),
    Convert(convert::Convert),
    #[cfg(feature = "full")]
    Gateway(gateway::Gateway),
    #[cfg(feature = "full")]
    Topic(topic::Topic),
    #[cfg(feature = "full")]
    Nocan(nocan::Nocan),
    #[cfg(feature = "full")]
    Sim(sim::Sim),
}

/// Runs the `canhub` program. `arguments` begins with the program's name.
pub fn run(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    let arguments = match parse(arguments) {
        Ok(arguments) => arguments,
        Err(exit) if exit.status.is_ok() => return exit_code(print(&exit.output)),
        Err(exit) => {
            complain(exit.output.trim_end());
            return ExitCode::from(USAGE_ERROR);
        }
    };
    exit_code(execute(arguments))
}

fn parse(arguments: impl IntoIterator<Item = OsString>) -> Result<Arguments, argh::EarlyExit> {
    let words = invocation::normalise(arguments)?;
    let words: Vec<&str> = words.iter().map(String::as_str).collect();
    Arguments::from_args(&["canhub"], &words).map_err(|mut exit| {
        if exit.status.is_err() {
            exit.output = format!("{}\nAdd --help to see the usage.", exit.output.trim_end());
        }
        exit
    })
}

fn execute(arguments: Arguments) -> Outcome {
    if arguments.version {
        return print(concat!("canhub ", env!("CARGO_PKG_VERSION")));
    }
    logging::start(arguments.log_level)?;
    // Where no live frame waits, it is better to wait for standard error than to lose a line.
    if !matches!(arguments.command, Some(Command::Admin(_) | Command::Convert(_))) {
        logging::never_block()?;
    }
    match arguments.command.ok_or("no command was given; try `canhub demo` or `canhub --help`")? {
        Command::Demo(command) => command.run(),
        Command::Hub(command) => command.run(),
        Command::Agent(command) => command.run(),
        Command::Client(command) => command.run(),
        Command::Admin(command) => command.run(),
        #[cfg(feature = "full")]
        Command::Console(command) => command.run(),
        Command::Convert(command) => command.run(),
        #[cfg(feature = "full")]
        Command::Gateway(command) => command.run(),
        #[cfg(feature = "full")]
        Command::Topic(command) => command.run(),
        #[cfg(feature = "full")]
        Command::Nocan(command) => command.run(),
        #[cfg(feature = "full")]
        Command::Sim(command) => command.run(),
    }
}

/// A reader that closed our standard output has seen enough, so that bare `io::Error` is a success.
fn exit_code(outcome: Outcome) -> ExitCode {
    let is_closed_pipe = |error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe;
    let error = outcome.err().filter(|error| !error.downcast_ref().is_some_and(is_closed_pipe));
    stderr::finish(&error.as_ref().map(|error| format!("canhub: {error}\n")).unwrap_or_default());
    if error.is_some() { ExitCode::FAILURE } else { ExitCode::SUCCESS }
}

/// Writes a line of results. Unlike `println!`, it does not panic on a closed pipe.
fn print(line: &str) -> Outcome {
    Ok(writeln!(io::stdout(), "{line}")?)
}

fn complain(message: &str) {
    let _ = Stderr.write_all(format!("canhub: {message}\n").as_bytes());
}
