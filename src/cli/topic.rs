//! `canhub topic`.

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::time::Duration;

use argh::FromArgs;

use crate::base::{Printable, Stop};
use crate::cli::{Outcome, print};
use crate::gateway::bus::{self, CALL_TIMEOUT, Pattern, Payload};
use crate::gateway::fabric::line::{Line, MAX_TIMEOUT, Wants};
use crate::gateway::fabric::{Client, ClientError};

/// Watch, read, publish and call the topics of a running gateway.
#[derive(FromArgs)]
#[argh(
    subcommand,
    name = "topic",
    example = "{command_name} --socket gateway.sock watch 'can/+/+/signal/#'",
    note = "Topics are written a/b/c. In a pattern, + is one token and a final # is any number.\nWithin a token, write / as %2F, + as %2B, # as %23 and % as %25."
)]
pub(super) struct Topic {
    /// the `socket` of the gateway's configuration
    #[argh(option, arg_name = "PATH")]
    socket: PathBuf,
    #[argh(subcommand)]
    command: Command,
}

#[derive(FromArgs)]
#[argh(subcommand)]
enum Command {
    Watch(Watch),
    Get(Get),
    Pub(Pub),
    Unretain(Unretain),
    Call(Call),
}

/// Print the retained values that match, then each message as it comes.
#[derive(FromArgs)]
#[argh(
    subcommand,
    name = "watch",
    example = "canhub topic --socket gateway.sock watch 'can/truck42/#'",
    note = "Each line is `TOPIC JSON`. A topic alone says that its retained value was removed."
)]
struct Watch {
    /// stop after this many lines
    #[argh(option, arg_name = "N")]
    count: Option<u64>,
    /// the topics to watch
    #[argh(positional, arg_name = "PATTERN")]
    pattern: Pattern,
}

/// Print the retained values that match, as `TOPIC JSON`.
#[derive(FromArgs)]
#[argh(subcommand, name = "get", example = "canhub topic --socket gateway.sock get 'fabric/+/state'")]
struct Get {
    /// the topics to read
    #[argh(positional, arg_name = "PATTERN")]
    pattern: Pattern,
}

/// Publish a message. It never makes a call.
#[derive(FromArgs)]
#[argh(
    subcommand,
    name = "pub",
    example = "canhub topic --socket gateway.sock pub --retain config/mcu-1/rev 3"
)]
struct Pub {
    /// keep it as the topic's value
    #[argh(switch)]
    retain: bool,
    /// where to publish
    #[argh(positional, arg_name = "TOPIC")]
    topic: bus::Topic,
    /// the payload; put -- before a negative number
    #[argh(positional, arg_name = "JSON", from_str_fn(parse_json))]
    payload: Payload,
}

/// Remove a topic's retained value.
#[derive(FromArgs)]
#[argh(
    subcommand,
    name = "unretain",
    example = "canhub topic --socket gateway.sock unretain config/mcu-1/rev"
)]
struct Unretain {
    /// the topic to clear
    #[argh(positional, arg_name = "TOPIC")]
    topic: bus::Topic,
}

/// Make a call and print its reply. A call that fails gives exit status 1.
#[derive(FromArgs)]
#[argh(
    subcommand,
    name = "call",
    example = "canhub topic --socket gateway.sock call can/truck42/can0/send '{{\"frame\":\"123#DEAD\"}}'\ncanhub topic --socket gateway.sock call gateway/counters"
)]
struct Call {
    /// how long to wait for the reply (default: 5)
    #[argh(option, arg_name = "SECONDS", default = "CALL_TIMEOUT", from_str_fn(parse_timeout))]
    timeout: Duration,
    /// what to call
    #[argh(positional, arg_name = "TOPIC")]
    topic: bus::Topic,
    /// the arguments (default: an empty object)
    #[argh(positional, arg_name = "JSON", from_str_fn(parse_json))]
    payload: Option<Payload>,
}

impl Topic {
    pub(super) fn run(self) -> Outcome {
        let wants = match &self.command {
            Command::Watch(Watch { pattern, .. }) => Wants { topics: vec![pattern.clone()], once: false },
            Command::Get(Get { pattern }) => Wants { topics: vec![pattern.clone()], once: true },
            _ => Wants { topics: Vec::new(), once: false },
        };
        let mut client = Client::connect(&self.socket, wants, Stop::on_signals()?)?;
        match self.command {
            Command::Watch(watch) => watch.run(&mut client),
            Command::Get(_) => get(&mut client),
            Command::Pub(Pub { retain, topic, payload }) => {
                Ok(client.deliver(&Line::Pub { topic, payload, retain })?)
            }
            Command::Unretain(Unretain { topic }) => Ok(client.deliver(&Line::Unretain { topic })?),
            Command::Call(call) => call.run(&mut client),
        }
    }
}

impl Watch {
    fn run(self, client: &mut Client) -> Outcome {
        while !matches!(client.next_soon()?, Line::HelloAck { .. }) {}
        log::info!("watching {}", self.pattern);
        let mut out = BufWriter::new(io::stdout().lock());
        for _ in 0..self.count.unwrap_or(u64::MAX) {
            if !client.has_next() {
                out.flush()?;
            }
            match client.next(None) {
                Err(ClientError::Stopped) => break,
                line => show(&mut out, &line?)?,
            }
        }
        Ok(out.flush()?)
    }
}

fn get(client: &mut Client) -> Outcome {
    let mut out = BufWriter::new(io::stdout().lock());
    loop {
        match client.next_soon()? {
            Line::HelloAck { .. } => return Ok(out.flush()?),
            line => show(&mut out, &line)?,
        }
    }
}

impl Call {
    fn run(self, client: &mut Client) -> Outcome {
        let payload = self.payload.unwrap_or_else(|| Payload::bytes(b"{}"));
        match client.call(self.topic.clone(), payload, self.timeout)? {
            Ok(reply) => print(&printable_json(&reply)),
            Err(error) => {
                Err(format!("the call to {} failed: {}", self.topic, Printable(&error.to_string())).into())
            }
        }
    }
}

fn show(out: &mut impl Write, line: &Line) -> io::Result<()> {
    match line {
        Line::Pub { topic, payload, .. } => writeln!(out, "{topic} {}", printable_json(payload)),
        Line::Unretain { topic } => writeln!(out, "{topic}"),
        _ => Ok(()),
    }
}

/// Escapes what `Printable` would, but in JSON's way, so that the output stays JSON.
fn printable_json(payload: &Payload) -> String {
    let mut text = String::new();
    for character in payload.to_json().chars() {
        if character < '\x7F' || !Printable(&character.to_string()).to_string().starts_with('\\') {
            text.push(character);
        } else {
            text += &format!("\\u{:04x}", u32::from(character));
        }
    }
    text
}

fn parse_json(text: &str) -> Result<Payload, String> {
    match serde_json::from_str::<serde::de::IgnoredAny>(text) {
        Ok(_) => Ok(Payload::bytes(text.as_bytes())),
        Err(error) => Err(format!("this is not JSON ({error}); text needs its own quotes, as in '\"on\"'")),
    }
}

fn parse_timeout(text: &str) -> Result<Duration, String> {
    let timeout = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let timeout = timeout.filter(|timeout| (Duration::from_millis(1)..=MAX_TIMEOUT).contains(timeout));
    timeout.ok_or_else(|| format!("give a number of seconds from 0.001 to {}", MAX_TIMEOUT.as_secs()))
}
