//! Fetches, which outlive connections: each keeps its position, and asks for the rest after any outage.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use crate::can::block::Decoder;
use crate::can::thin::Thinner;
use crate::client::{BusName, BusRef, Error, FetchId, Fetched, Fingerprint, When};
use crate::net::background::Receipts;
use crate::wire::fetch::{
    self, CREDIT_BYTES, FetchCredit, FetchData, FetchEnd, FetchFound, FetchNumber, FetchStatus,
    MAX_CLIENT_FETCHES, WithTail,
};
use crate::wire::history::{Extent, Item, MAX_ITEM_FRAMES, Query};
use crate::wire::{self, MAX_FILTERS, MAX_MESSAGE_BYTES, Malformed, Message, Text};

const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(2);

enum Phase {
    /// To be asked for, at once or at that time.
    Due(Option<Instant>),
    Asked(FetchNumber),
    /// The answer has broken off. What came of it is given first.
    Interrupted {
        reason: Error,
        retry_at: Option<Instant>,
    },
    Failed(Error),
}

/// One answer of the agent's. A fetch that resumes begins another.
#[derive(Default)]
struct Answer {
    /// At most `CREDIT_BYTES`.
    bytes: VecDeque<u8>,
    /// Bytes that were decoded since the hub was last told.
    taken: usize,
    decoder: Decoder,
}

struct Fetch {
    bus: BusRef,
    /// Becomes `Extent::Rest` once it has started, and moves on as items are decoded.
    query: Query,
    first_asked_at: Option<Instant>,
    phase: Phase,
    answer: Answer,
    /// The agent's thinning starts afresh with each answer.
    thinner: Thinner,
    /// Of one item.
    ready: VecDeque<Fetched>,
    /// What the program was last told is wrong.
    interruption: Option<Error>,
    retry_after: Duration,
    /// It has worked, and the present hub has since said that its agent is not there.
    is_missing: bool,
}

#[derive(Default)]
pub(crate) struct Fetches {
    /// Ours, for telling the user what to grant.
    fingerprint: Option<Fingerprint>,
    all: BTreeMap<FetchId, Fetch>,
    last_id: u64,
    last_number: FetchNumber,
    /// Those that the hub has yet to hear are closed: at most all that it knows.
    closed: Vec<FetchNumber>,
    receipts: Receipts,
}

impl Fetches {
    pub(super) fn new(fingerprint: Option<Fingerprint>) -> Self {
        Self { fingerprint, ..Self::default() }
    }

    pub(crate) fn start(&mut self, bus: BusRef, query: Query) -> Result<FetchId, Error> {
        if self.all.len() >= MAX_CLIENT_FETCHES {
            return Err(Error::TooManyFetches);
        }
        if query.selection.filters.len() > MAX_FILTERS {
            return Err(Error::TooManyFilters);
        }
        match query.extent {
            Extent::Times { since: When::Ago(since), until: Some(When::Ago(until)) } if until > since => {
                return Err(Error::EndsBeforeStart);
            }
            Extent::Times { since: When::At(since), until: Some(When::At(until)) } if until < since => {
                return Err(Error::EndsBeforeStart);
            }
            _ => {}
        }
        self.last_id += 1;
        let fetch = Fetch {
            bus,
            query,
            first_asked_at: None,
            phase: Phase::Due(None),
            answer: Answer::default(),
            thinner: Thinner::default(),
            ready: VecDeque::new(),
            interruption: None,
            retry_after: FIRST_RETRY,
            is_missing: false,
        };
        self.all.insert(FetchId(self.last_id), fetch);
        Ok(FetchId(self.last_id))
    }

    pub(crate) fn cancel(&mut self, id: FetchId) {
        self.closed.extend(self.all.remove(&id).and_then(|fetch| fetch.number()));
    }

    /// The bus of a fetch, by name once the hub has found it.
    pub(crate) fn bus(&self, id: FetchId) -> Option<&BusRef> {
        self.all.get(&id).map(|fetch| &fetch.bus)
    }

    pub(super) fn missing_buses(&self) -> impl Iterator<Item = &BusRef> {
        self.all.values().filter(|fetch| fetch.is_missing).map(|fetch| &fetch.bus)
    }

    /// Whether some fetch needs the present hub.
    pub(super) fn has_some_here(&self) -> bool {
        self.all.values().any(|fetch| !fetch.is_missing && !matches!(fetch.phase, Phase::Failed(_)))
    }

    /// `Some` once the agent has fixed where a fetch starts, or has said what it records. `next` still gives that.
    pub(crate) fn first_answer(&mut self, id: FetchId) -> Result<Option<()>, Error> {
        let fetch = self.all.get_mut(&id).ok_or(Error::FetchClosed)?;
        let is_answered = |fetch: &Fetch| {
            fetch.has_started() || fetch.query.extent == Extent::Nothing && !fetch.ready.is_empty()
        };
        while !is_answered(fetch) && fetch.decode()? {}
        fetch.interruption.clone().map_or(Ok(is_answered(fetch).then_some(())), Err)
    }

    /// What comes next, if it is here. An error or `Finished` closes the fetch.
    pub(crate) fn next(&mut self, id: FetchId) -> Result<Option<Fetched>, Error> {
        let next = self.all.get_mut(&id).ok_or(Error::FetchClosed)?.next();
        if matches!(next, Ok(Some(Fetched::Finished)) | Err(_)) {
            self.cancel(id);
        }
        next
    }

    /// Whether `handle_message` is for messages of this type.
    pub(super) fn handles(kind: u8) -> bool {
        matches!(kind, FetchFound::KIND | FetchData::KIND | FetchEnd::KIND)
    }

    fn asked(&mut self, number: FetchNumber) -> Option<&mut Fetch> {
        self.all.values_mut().find(|fetch| fetch.number() == Some(number))
    }

    pub(super) fn handle_message(&mut self, message: &[u8], now: Instant) -> Result<(), Malformed> {
        match wire::kind(message) {
            FetchFound::KIND => {
                let found = FetchFound::decode(message)?;
                let name = BusName::from_fields(&found.agent, &found.interface);
                self.asked(found.fetch)
                    .zip(name)
                    .into_iter()
                    .for_each(|(fetch, name)| fetch.bus = name.into());
            }
            FetchData::KIND => {
                let (data, bytes) = FetchData::decode_with(message)?;
                self.receipts.note();
                if let Some(Fetch { answer, is_missing, .. }) = self.asked(data.fetch) {
                    *is_missing = false;
                    if answer.bytes.len() + bytes.len() > CREDIT_BYTES {
                        return Err(Malformed { kind: FetchData::KIND, reason: "it exceeds its credit" });
                    }
                    answer.bytes.extend(bytes);
                }
            }
            FetchEnd::KIND => {
                let (end, client) = (FetchEnd::decode(message)?, self.fingerprint);
                if let Some(fetch) = self.asked(end.fetch) {
                    fetch.handle_end(FetchStatus::from_code(end.status), client, now);
                }
            }
            _ => {}
        }
        Ok(())
    }

    pub(super) fn handle_disconnected(&mut self, outage: &Error) {
        self.closed.clear();
        self.receipts = Receipts::default();
        self.all.values_mut().for_each(|fetch| fetch.is_missing = false);
        for fetch in self.all.values_mut().filter(|fetch| fetch.number().is_some()) {
            fetch.phase = Phase::Interrupted { reason: outage.clone(), retry_at: None };
        }
    }

    /// When `send` next has work that no message and no call brings.
    pub(super) fn next_wake(&self) -> Option<Instant> {
        self.all.values().filter_map(|fetch| if let Phase::Due(at) = fetch.phase { at } else { None }).min()
    }

    /// Whether `send` has something at once.
    pub(crate) fn has_news(&self) -> bool {
        let has_news = |fetch: &Fetch| matches!(fetch.phase, Phase::Due(None)) || fetch.owes_credit();
        !self.closed.is_empty() || self.all.values().any(has_news)
    }

    /// Appends what is due to `out`, on a connection that the hub has accepted.
    pub(super) fn send(&mut self, hub_can_fetch: bool, out: &mut Vec<u8>, now: Instant) {
        self.receipts.encode_owed(out);
        self.closed.drain(..).for_each(|number| FetchEnd::new(number, FetchStatus::Closed).encode(out));
        for fetch in self.all.values_mut() {
            match fetch.phase {
                Phase::Due(_) if !hub_can_fetch => fetch.phase = Phase::Failed(Error::HubCannotFetch),
                Phase::Due(at) if at.is_none_or(|at| at <= now) => {
                    fetch.ask(self.last_number.advance(), out, now)
                }
                Phase::Asked(number) if fetch.owes_credit() => {
                    FetchCredit {
                        fetch: number,
                        bytes: (std::mem::take(&mut fetch.answer.taken) as u32).into(),
                    }
                    .encode(out);
                }
                _ => {}
            }
        }
    }
}

impl Fetch {
    fn number(&self) -> Option<FetchNumber> {
        if let Phase::Asked(number) = self.phase { Some(number) } else { None }
    }

    fn has_started(&self) -> bool {
        matches!(self.query.extent, Extent::Rest { .. })
    }

    fn owes_credit(&self) -> bool {
        self.number().is_some() && self.answer.taken >= CREDIT_BYTES / 4
    }

    fn ask(&mut self, number: FetchNumber, out: &mut Vec<u8>, now: Instant) {
        let mut query = self.query.clone();
        // "Now" stays the moment of the first question.
        let waited = now.saturating_duration_since(*self.first_asked_at.get_or_insert(now));
        if let Extent::Times { since, until } = &mut query.extent {
            for when in [Some(since), until.as_mut()].into_iter().flatten() {
                if let When::Ago(span) = when {
                    *span = span.saturating_add(waited);
                }
            }
        }
        let mut request = fetch::Fetch { fetch: number, ..fetch::Fetch::default() };
        match &self.bus {
            BusRef::Name(name) => {
                (request.agent, request.interface) = (Text::new(name.agent()), Text::new(name.interface()));
            }
            BusRef::Id(id) => request.id = id.0.into(),
        }
        request.encode_with(&query.encode(), out);
        self.phase = Phase::Asked(number);
    }

    fn handle_end(&mut self, status: Option<FetchStatus>, client: Option<Fingerprint>, now: Instant) {
        let bus = self.bus.clone();
        // One that has worked waits for things to be as they were; a new one says at once that it cannot.
        let has_worked = self.has_started() || !self.answer.bytes.is_empty();
        let (reason, may_pass) = match status {
            Some(FetchStatus::NoSuchBus) if !has_worked => (Error::NoSuchBus(bus), false),
            Some(FetchStatus::NoSuchBus | FetchStatus::AgentGone) => (Error::AgentGone(bus), has_worked),
            Some(FetchStatus::TooMany) => (Error::TooManyFetches, has_worked),
            Some(FetchStatus::ReadDenied) => (Error::ReadDenied { bus, client }, false),
            Some(FetchStatus::NoRecorder) => (Error::NoRecorder(bus), false),
            Some(FetchStatus::Unsupported) => (Error::AgentCannotFetch(bus), false),
            Some(FetchStatus::Closed | FetchStatus::Invalid) | None => (Error::FetchBroken(bus), false),
        };
        self.is_missing = may_pass && matches!(reason, Error::AgentGone(_));
        let retry_at = Some(now + self.retry_after);
        self.retry_after = (self.retry_after * 2).min(LONGEST_RETRY);
        self.phase = if may_pass { Phase::Interrupted { reason, retry_at } } else { Phase::Failed(reason) };
    }

    fn next(&mut self) -> Result<Option<Fetched>, Error> {
        while self.ready.is_empty() && self.decode()? {}
        Ok(self.ready.pop_front())
    }

    /// Decodes one item into `ready`, or acts on the answer's end. Tells whether there was either.
    fn decode(&mut self) -> Result<bool, Error> {
        let bytes = self.answer.bytes.make_contiguous();
        let Some(length) = wire::messages(bytes).next().map(<[u8]>::len) else {
            if wire::message_length(bytes) > Some(MAX_MESSAGE_BYTES) {
                return Err(Error::FetchBroken(self.bus.clone()));
            }
            return self.follow_end();
        };
        let item: Vec<u8> = self.answer.bytes.drain(..length).collect();
        self.answer.taken += length;
        match Item::decode(&item).map(|item| item.map_or(Some(()), |item| self.take(item))) {
            Ok(Some(())) => Ok(true),
            Ok(None) | Err(_) => Err(Error::FetchBroken(self.bus.clone())),
        }
    }

    fn follow_end(&mut self) -> Result<bool, Error> {
        match &self.phase {
            Phase::Due(_) | Phase::Asked(_) => Ok(false),
            Phase::Failed(error) => Err(error.clone()),
            Phase::Interrupted { reason, retry_at } => {
                if self.interruption.replace(reason.clone()).as_ref() != Some(reason) {
                    self.ready.push_back(Fetched::Interrupted(reason.clone()));
                }
                (self.phase, self.answer) = (Phase::Due(*retry_at), Answer::default());
                Ok(true)
            }
        }
    }

    /// `None` if the item is out of place or damaged.
    fn take(&mut self, item: Item<'_>) -> Option<()> {
        let ready = &mut self.ready;
        match (item, &mut self.query.extent) {
            (Item::Recording(_), Extent::Rest { .. }) => {}
            (Item::Recording(recording), _) => ready.push_back(Fetched::Recording(recording)),
            (Item::Started { from, until }, extent) => {
                if !matches!(extent, Extent::Rest { .. }) {
                    ready.push_back(Fetched::Started {
                        since: from.time,
                        until: until.map(|until| until.time),
                    });
                }
                ready.extend(self.interruption.take().map(|_| Fetched::Resumed));
                (*extent, self.retry_after) = (Extent::Rest { from, until }, FIRST_RETRY);
            }
            (Item::Frames { block, after }, Extent::Rest { from, .. }) => {
                if !block.is_empty() {
                    let every = self.query.selection.every;
                    let decoded = self.answer.decoder.decode(block, MAX_ITEM_FRAMES, |time, frame| {
                        if self.thinner.passes(frame.word(), time, every) {
                            ready.push_back(Fetched::Frame { time, frame: *frame });
                        }
                    });
                    decoded.ok()?;
                }
                *from = from.advanced_to(after);
                ready.push_back(Fetched::Progress(from.time));
            }
            (Item::Gap { gap, after }, Extent::Rest { from, .. }) => {
                *from = after;
                ready.push_back(Fetched::Gap(gap));
            }
            (Item::Frames { .. } | Item::Gap { .. }, _) => return None,
            (Item::Live, _) => ready.push_back(Fetched::Live),
            (Item::Finished, _) => ready.push_back(Fetched::Finished),
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::can::Timestamp;
    use crate::can::block::Encoder;
    use crate::can::recording::RunId;
    use crate::client::FetchOptions;
    use crate::wire::history::{Place, Position};

    const SECOND: Duration = Duration::from_secs(1);

    fn position(next: u64) -> Position {
        Position {
            place: Place { run: RunId(1), file: None, uptime: 5 },
            next: Some(next),
            time: Timestamp::default(),
        }
    }

    /// An answer that starts at entry `first` and has an item for each of `count` frames, 10 ms apart.
    fn answer(first: u64, count: u64) -> Vec<u8> {
        let (mut bytes, mut encoder) = (Vec::new(), Encoder::default());
        Item::Started { from: position(first), until: None }.encode(&mut bytes);
        for number in first..first + count {
            let mut block = Vec::new();
            encoder.push(Timestamp::from_micros(number * 10_000), &"123#".parse().unwrap());
            encoder.finish(&mut block);
            Item::Frames { block: &block, after: position(number + 1).progress() }.encode(&mut bytes);
        }
        bytes
    }

    struct Asker {
        fetches: Fetches,
        id: FetchId,
        now: Instant,
    }

    impl Asker {
        fn new(options: FetchOptions) -> Self {
            let mut fetches = Fetches::default();
            let id = fetches.start("truck/can0".parse().unwrap(), options.into()).unwrap();
            Self { fetches, id, now: Instant::now() }
        }

        fn sent(&mut self) -> Vec<u8> {
            let mut out = Vec::new();
            self.fetches.send(true, &mut out, self.now);
            out
        }

        fn asked(&mut self) -> Option<Extent> {
            let sent = self.sent();
            let request = wire::messages(&sent).find(|message| message[0] == fetch::Fetch::KIND)?;
            Some(Query::decode(fetch::Fetch::decode_with(request).unwrap().1).unwrap().extent)
        }

        fn hear(&mut self, encode: impl FnOnce(FetchNumber, &mut Vec<u8>)) -> Result<(), Malformed> {
            let mut message = Vec::new();
            encode(self.fetches.last_number, &mut message);
            self.fetches.handle_message(&message, self.now)
        }

        fn hear_answer(&mut self, bytes: &[u8]) -> Result<(), Malformed> {
            bytes
                .chunks(4000)
                .try_for_each(|chunk| self.hear(|fetch, out| FetchData { fetch }.encode_with(chunk, out)))
        }

        /// The numbers of the frames that are ready.
        fn frames(&mut self) -> Vec<u64> {
            let number = |fetched| {
                if let Fetched::Frame { time, .. } = fetched { Some(time.as_micros() / 10_000) } else { None }
            };
            std::iter::from_fn(|| self.fetches.next(self.id).unwrap()).filter_map(number).collect()
        }
    }

    #[test]
    fn an_answer_that_breaks_off_is_resumed_after_its_last_whole_item() {
        let mut asker = Asker::new(FetchOptions::new(When::NOW));
        asker.sent();
        asker.hear_answer(answer(10, 3).split_last().unwrap().1).unwrap();
        asker.hear(|fetch, out| FetchEnd::new(fetch, FetchStatus::AgentGone).encode(out)).unwrap();
        assert_eq!((asker.frames(), asker.asked()), (vec![10, 11], None));
        asker.now = asker.fetches.next_wake().unwrap();
        assert_eq!(asker.asked(), Some(Extent::Rest { from: position(12), until: None }));
        asker.hear_answer(&answer(12, 1)).unwrap();
        assert_eq!(asker.frames(), [12]);
    }

    #[test]
    fn now_stays_the_moment_of_the_first_question_and_thinning_outlasts_an_answer() {
        let mut asker = Asker::new(FetchOptions::new(When::NOW).every(SECOND));
        for (waited, first, thinned) in [(0, None, vec![]), (3, Some(0), vec![0])] {
            assert_eq!(asker.asked(), Some(Extent::Times { since: When::Ago(waited * SECOND), until: None }));
            first.into_iter().for_each(|first| asker.hear_answer(&answer(first, 1)).unwrap());
            asker.fetches.handle_disconnected(&Error::TimedOut);
            asker.now += 3 * SECOND;
            assert_eq!(asker.frames(), thinned);
        }
        asker.sent();
        asker.hear_answer(&answer(1, 100)).unwrap();
        assert_eq!(asker.frames(), [100]);
    }

    #[test]
    fn credit_is_given_only_for_what_the_program_has_taken() {
        let mut asker = Asker::new(FetchOptions::new(When::NOW));
        asker.sent();
        let (bytes, credit) = (answer(0, 1000), |sent: Vec<u8>| {
            wire::messages(&sent)
                .find(|message| message[0] == FetchCredit::KIND)
                .map(|message| FetchCredit::decode(message).unwrap().bytes.get())
        });
        asker.hear_answer(&bytes).unwrap();
        assert_eq!(credit(asker.sent()), None);
        assert_eq!(asker.frames().len(), 1000);
        assert_eq!(credit(asker.sent()), Some(bytes.len() as u32));
        assert!(asker.hear_answer(&[0; CREDIT_BYTES + 1]).is_err());
    }

    proptest! {
        #[test]
        fn an_answer_with_any_byte_changed_ends_at_worst_its_own_fetch(place in 0..400_usize, byte: u8) {
            let (mut asker, mut bytes) = (Asker::new(FetchOptions::new(When::NOW)), answer(0, 20));
            asker.sent();
            bytes[place] = byte;
            prop_assert_eq!(asker.hear_answer(&bytes), Ok(()));
            let end = std::iter::repeat_with(|| asker.fetches.next(asker.id)).find(|next| !matches!(next, Ok(Some(_))));
            prop_assert!(matches!(end, Some(Ok(None) | Err(Error::FetchBroken(_) | Error::FetchClosed))), "{:?}", end);
        }
    }
}
