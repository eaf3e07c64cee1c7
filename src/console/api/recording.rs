//! What an agent has recorded: its span, points for the plot, and files.

use std::io;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::{Call, Reply};
use crate::base::clock;
use crate::can::dbc::Decoder;
use crate::can::log::{Format, Writer};
use crate::can::{Filter, Timestamp};
use crate::client::{BusName, Client, Error, FetchId, FetchOptions, Fetched, Gap, When};
use crate::console::refusal::Refusal;
use crate::console::signals::{Line, MAX_SIGNALS, fit_channel, parse_filters};
use crate::console::thin::Envelope;
use crate::http::{Exchange, Response, Status};

const MAX_SLOTS: u64 = 4000;
/// Later gaps are joined to the last.
const MAX_GAPS: usize = 500;
const CHUNK_BYTES: usize = 64 << 10;
/// How often a fetch looks whether it is still wanted.
const CHECK_PERIOD: Duration = Duration::from_millis(250);

pub(super) fn span(call: &Call<'_>) -> Reply {
    let bus: BusName = call.required("bus")?;
    Ok(match Client::connect(call.hub_options())?.recording(bus.into()) {
        Ok(found) => {
            json!({"recorded": {"since": found.oldest.as_secs_f64(), "until": found.newest.as_secs_f64()}})
        }
        Err(error @ (Error::NoRecorder(_) | Error::AgentCannotFetch(_) | Error::HubCannotFetch)) => {
            json!({"recorded": null, "reason": error.to_string()})
        }
        Err(error) => return Err(error.into()),
    })
}

/// A fetch of the span that a request names, which lasts only while its caller is there and is let in.
struct Fetch<'a> {
    call: &'a Call<'a>,
    client: Client,
    id: FetchId,
    check_at: Instant,
    /// By the agent's clock.
    since: Timestamp,
    until: Timestamp,
}

impl<'a> Fetch<'a> {
    /// Returns once the agent has agreed.
    fn start(
        call: &'a Call<'a>,
        bus: &BusName,
        filters: Vec<Filter>,
        exchange: &mut Exchange,
    ) -> Result<Self, Refusal> {
        let options = FetchOptions::new(call.required("since")?)
            .until(call.optional("until")?.unwrap_or(When::NOW))
            .error_frames(filters.is_empty())
            .filters(&fit_channel(filters));
        let mut client = Client::connect(call.hub_options())?;
        let id = client.fetch(bus.clone().into(), options)?;
        let (since, until) = Default::default();
        let mut fetch = Self { call, client, id, check_at: call.began, since, until };
        while let Some(fetched) = fetch.next(exchange)? {
            if let Fetched::Started { since, until } = fetched {
                return Ok(Self { since, until: until.unwrap_or(since), ..fetch });
            }
        }
        Err(Refusal::new(Status::BadGateway, "the agent ended the fetch before it began; see its log"))
    }

    fn next(&mut self, exchange: &mut Exchange) -> Result<Option<Fetched>, Refusal> {
        loop {
            let now = clock::now();
            if now >= self.check_at {
                self.check_at = now + CHECK_PERIOD;
                self.call.check_current()?;
                if exchange.is_abandoned() {
                    return Err(Refusal::bad_request("the request was abandoned"));
                }
            }
            match self.client.next_fetched(self.id, CHECK_PERIOD)? {
                None => {}
                Some(Fetched::Finished) => return Ok(None),
                Some(Fetched::Interrupted(error)) => return Err(error.into()),
                fetched => return Ok(fetched),
            }
        }
    }
}

/// The gaps of a span, in a list of bounded length.
#[derive(Default)]
struct Gaps(Vec<Value>);

impl Gaps {
    fn add(&mut self, gap: &Gap) {
        let (since, until) = (gap.from.as_secs_f64(), gap.until.as_secs_f64());
        match self.0.get_mut(MAX_GAPS - 1) {
            Some(last) => last["until"] = until.into(),
            None => self.0.push(json!({"since": since, "until": until, "reason": gap.to_string()})),
        }
    }
}

/// What a download of the span would lack. No frame crosses the link for it.
pub(super) fn gaps(call: &Call<'_>, exchange: &mut Exchange) -> Reply {
    let bus = call.required("bus")?;
    // The page asks this first, and can show a refusal only here.
    Output::asked_for(call, &bus)?;
    let (mut fetch, mut gaps) = (Fetch::start(call, &bus, vec![Filter::NOTHING], exchange)?, Gaps::default());
    while let Some(fetched) = fetch.next(exchange)? {
        if let Fetched::Gap(gap) = fetched {
            gaps.add(&gap);
        }
    }
    Ok(json!({"gaps": gaps.0}))
}

pub(super) fn history(call: &Call<'_>, exchange: &mut Exchange) -> Reply {
    let bus = call.required("bus")?;
    let database = call.described(&bus)?.database;
    let keys: Vec<&str> = call.request.parameters("signal").collect();
    if !(1..=MAX_SIGNALS).contains(&keys.len()) {
        return Err(Refusal::bad_request(format!("give from 1 to {MAX_SIGNALS} of signal=Message.Signal")));
    }
    let lines = keys.iter().map(|key| Line::find(key, &database, Envelope::new(1, 10)));
    let mut lines = lines.collect::<Result<Vec<_>, _>>().map_err(Refusal::bad_request)?;
    let slots = call.optional("points")?.unwrap_or(1000).clamp(2, MAX_SLOTS);
    let mut fetch =
        Fetch::start(call, &bus, lines.iter().flat_map(|line| line.filters.clone()).collect(), exchange)?;
    let slot_micros = fetch.until.as_micros().saturating_sub(fetch.since.as_micros()) / slots;
    lines.iter_mut().for_each(|line| line.points = Envelope::new(slot_micros, 5 * slots as usize));

    let (mut decoder, mut gaps) = (Decoder::new(database), Gaps::default());
    while let Some(fetched) = fetch.next(exchange)? {
        match fetched {
            Fetched::Frame { time, frame } => {
                let Some(decoded) = decoder.decode(bus.interface(), Some(time), &frame) else { continue };
                for line in &mut lines {
                    line.record(time, &decoded);
                }
            }
            Fetched::Gap(gap) => {
                decoder.interrupt(bus.interface());
                lines.iter_mut().for_each(Line::interrupt);
                gaps.add(&gap);
            }
            _ => {}
        }
    }
    let series = lines
        .iter_mut()
        .map(|line| json!({"key": line.key, "unit": line.unit, "points": line.points.take()}));
    Ok(json!({"series": series.collect::<Value>(), "gaps": gaps.0}))
}

/// What a file is to hold.
struct Output {
    format: Format,
    filters: Vec<Filter>,
    writer: Writer<Vec<u8>>,
}

impl Output {
    fn asked_for(call: &Call<'_>, bus: &BusName) -> Result<Self, Refusal> {
        let (format, database) =
            (call.optional("format")?.unwrap_or(Format::Log), call.described(bus)?.database);
        let filters = parse_filters(call.request.parameter("filter").unwrap_or_default(), &database);
        let writer = match call.optional("decode")? {
            Some(true) => Writer::with_decoder(Vec::new(), format, Decoder::new(database))
                .map_err(Refusal::bad_request)?,
            _ => Writer::new(Vec::new(), format),
        };
        Ok(Self { format, filters: filters.map_err(Refusal::bad_request)?, writer })
    }
}

struct Download<'a> {
    bus: BusName,
    output: Output,
    fetch: Fetch<'a>,
}

impl<'a> Download<'a> {
    fn start(call: &'a Call<'a>, exchange: &mut Exchange) -> Result<Self, Refusal> {
        let bus = call.required("bus")?;
        let output = Output::asked_for(call, &bus)?;
        let fetch = Fetch::start(call, &bus, output.filters.clone(), exchange)?;
        Ok(Self { bus, output, fetch })
    }

    /// An error leaves the body without its end, by which the browser knows that the file is not whole.
    fn send(mut self, mut exchange: Exchange) -> io::Result<()> {
        let plain = self.bus.to_string().replace(|letter: char| !letter.is_ascii_alphanumeric(), "-");
        let name =
            format!("{plain}-{}.{}", self.fetch.since.as_micros() / 1_000_000, self.output.format.suffix());
        let head = Response::ok(self.output.format.media_type(), "");
        exchange
            .begin_chunks(&head.header("Content-Disposition", &format!("attachment; filename=\"{name}\"")))?;
        while let Some(fetched) = self.fetch.next(&mut exchange).map_err(io::Error::other)? {
            if let Fetched::Frame { time, frame } = fetched
                && Filter::any_passes(&self.output.filters, frame.word())
            {
                self.output.writer.write(Some(time), self.bus.interface(), &frame)?;
            }
            if self.output.writer.get_mut().len() >= CHUNK_BYTES {
                exchange.write_chunk(&std::mem::take(self.output.writer.get_mut()))?;
            }
        }
        exchange.write_chunk(&self.output.writer.finish()?)?;
        exchange.end_chunks()
    }
}

pub(super) fn download(call: &Call<'_>, mut exchange: Exchange) {
    match Download::start(call, &mut exchange) {
        Err(refusal) => exchange.respond(&refusal.response(&call.request)),
        Ok(download) => {
            if let Err(error) = download.send(exchange) {
                log::info!("a download of {} was cut short: {error}", call.caller.name);
            }
        }
    }
}
