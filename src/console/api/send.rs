//! Arming a bus, and sending it a frame.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use serde_json::json;

use super::{Body, Call, Reply};
use crate::base::clock;
use crate::can::{Filter, Frame};
use crate::client::{BusName, ChannelId, Client, OpenOptions};
use crate::console::access::Caller;
use crate::console::refusal::Refusal;
use crate::http::Status;

const ARMED_FOR: Duration = Duration::from_secs(300);
/// For one user.
const MAX_ARMED: usize = 64;
/// If reaching the bus takes longer, the moment that the user chose has passed.
const OPEN_LIMIT: Duration = Duration::from_secs(4);
const CONFIRM_LIMIT: Duration = Duration::from_secs(3);

/// Until when each session, or each token of a script, may send to a bus.
#[derive(Default)]
pub(in crate::console) struct Arming(HashMap<(Caller, BusName), Instant>);

impl Arming {
    fn arm(&mut self, caller: &Caller, bus: &BusName, now: Instant) -> Result<(), Refusal> {
        self.disarm(caller, bus);
        self.0.retain(|_, until| now < *until);
        if self.0.keys().filter(|(other, _)| other.name == caller.name).count() >= MAX_ARMED {
            return Err(Refusal::new(
                Status::TooManyRequests,
                format!("{MAX_ARMED} buses are armed; disarm some"),
            ));
        }
        self.0.insert((caller.clone(), bus.clone()), now + ARMED_FOR);
        Ok(())
    }

    fn disarm(&mut self, caller: &Caller, bus: &BusName) {
        self.0.remove(&(caller.clone(), bus.clone()));
    }

    fn check(&self, caller: &Caller, bus: &BusName, now: Instant) -> Result<(), Refusal> {
        match self.0.get(&(caller.clone(), bus.clone())) {
            Some(until) if now < *until => Ok(()),
            _ => Err(Refusal::new(
                Status::Conflict,
                format!("{bus} is not armed, so nothing was sent; arm it first"),
            )),
        }
    }
}

fn open_for_writing(call: &Call<'_>, bus: &BusName, filter: Filter) -> Result<(Client, ChannelId), Refusal> {
    let mut client = Client::connect(call.hub_options())?;
    let channel = client.open(bus.clone().into(), OpenOptions::new().write(true).filters(&[filter]))?;
    Ok((client, channel))
}

/// Fails if the hub would not let the console write the bus.
pub(super) fn arm(call: &Call<'_>, body: &Body) -> Reply {
    let bus = body.required("bus")?;
    open_for_writing(call, &bus, Filter::NOTHING)?;
    call.console.arming.lock().arm(&call.caller, &bus, clock::now())?;
    Ok(json!({"message": format!("armed {bus}"), "seconds": ARMED_FOR.as_secs()}))
}

pub(super) fn disarm(call: &Call<'_>, body: &Body) -> Reply {
    let bus = body.required("bus")?;
    call.console.arming.lock().disarm(&call.caller, &bus);
    Ok(json!({"message": format!("disarmed {bus}")}))
}

pub(super) fn send(call: &Call<'_>, body: &Body) -> Reply {
    let (bus, frame): (BusName, Frame) = (body.required("bus")?, body.required("frame")?);
    let check_armed = || call.console.arming.lock().check(&call.caller, &bus, clock::now());
    check_armed()?;
    let (mut client, channel) = open_for_writing(call, &bus, Filter::exact(frame.id()))?;
    // Opening took time, in which any of these may have changed.
    call.check_current().and_then(|()| check_armed())?;
    let sent = clock::now();
    if sent > call.began + OPEN_LIMIT {
        let advice = "the bus was too slow to reach, so nothing was sent; try again";
        return Err(Refusal::new(Status::BadGateway, advice));
    }
    client.send_confirmed(channel, &[frame], CONFIRM_LIMIT)?;
    let confirmed_ms = (clock::now() - sent).as_micros() as f64 / 1000.0;
    Ok(json!({"message": format!("{bus} confirmed {frame}"), "confirmed_ms": confirmed_ms}))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::console::access::Accounts;

    #[test]
    fn arming_is_for_one_session_one_bus_and_five_minutes() {
        let (folder, now, mut arming) = (tempfile::tempdir().unwrap(), Instant::now(), Arming::default());
        let (mut accounts, token) = Accounts::open(folder.path()).unwrap();
        let script = accounts.by_token(&token).unwrap();
        let cookie = accounts.sign_in(&script, now);
        let browser = accounts.by_cookie(&cookie, now).unwrap();
        let [bus, other] = ["a/can0", "a/can1"].map(|name| name.parse().unwrap());
        arming.arm(&browser, &bus, now).unwrap();
        let tries = [
            (&browser, &bus, now),
            (&script, &bus, now),
            (&browser, &other, now),
            (&browser, &bus, now + ARMED_FOR),
        ];
        assert_eq!(
            tries.map(|(caller, bus, time)| arming.check(caller, bus, time).is_ok()),
            [true, false, false, false]
        );
    }
}
