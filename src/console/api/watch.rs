//! Finding a bus, its signals and its live frames.

use std::collections::HashSet;

use serde_json::{Value, json};

use super::{Call, Reply, list};
use crate::base::Printable;
use crate::can::dbc::Message;
use crate::client::{BusName, Error, Session};
use crate::console::databases::MAX_DROPPED_BYTES;
use crate::console::live::Viewer;
use crate::console::refusal::Refusal;
use crate::console::signals::key;
use crate::http::{Exchange, WebSocket};

pub(super) fn buses(call: &Call<'_>) -> Reply {
    let buses = call.console.fleet.buses()?;
    let mut answer = list::page(call, "buses", &buses)?;
    answer["agents"] = buses.iter().map(|bus| bus["agent"].as_str()).collect::<HashSet<_>>().len().into();
    answer["troubled"] =
        buses.iter().filter(|bus| bus["state"] != "up" && bus["state"] != "listed").count().into();
    let rates = buses.iter().filter_map(|bus| bus["frames_per_second"].as_f64());
    answer["frames_per_second"] = rates.reduce(|sum, rate| sum + rate).into();
    Ok(answer)
}

pub(super) fn bus(call: &Call<'_>) -> Reply {
    let name: BusName = call.required("bus")?;
    let text = name.to_string();
    let found = call.console.fleet.buses()?.iter().find(|bus| bus["name"] == text).cloned();
    Ok(found.ok_or(Error::NoSuchBus(name.into()))?)
}

pub(super) fn signals(call: &Call<'_>) -> Reply {
    let described = call.described(&call.required("bus")?)?;
    let describe = |message: &Message| {
        let signals = message
            .signals()
            .map(|signal| json!({"key": key(message.name(), signal.name, None), "name": signal.name, "unit": signal.unit}));
        json!({"id": message.id().to_string(), "name": message.name(), "signals": signals.collect::<Value>()})
    };
    let messages: Value = described.database.messages().iter().map(describe).collect();
    Ok(json!({"files": described.files, "messages": messages}))
}

pub(super) fn add_dbc(call: &Call<'_>, exchange: &mut Exchange) -> Reply {
    let name =
        format!("{:.100}", Printable(call.request.parameter("name").unwrap_or("dropped.dbc")).to_string());
    let bytes = exchange.read_body(&call.request, MAX_DROPPED_BYTES)?;
    let (key, messages) = call.console.databases.add_dropped(&name, &bytes).map_err(Refusal::bad_request)?;
    Ok(json!({"dbc": key, "messages": messages}))
}

pub(super) fn live(call: &Call<'_>, exchange: Exchange) {
    let prepare = || {
        let key =
            WebSocket::key(&call.request).ok_or_else(|| Refusal::bad_request("this route is a WebSocket"))?;
        Ok::<_, Refusal>((key, Viewer::new(call, call.required("bus")?, Session::new(call.hub_options())?)))
    };
    match prepare() {
        Err(refusal) => exchange.respond(&refusal.response(&call.request)),
        Ok((key, viewer)) => {
            if let Err(error) = WebSocket::accept(exchange, key).and_then(|socket| viewer.run(socket)) {
                log::debug!("a live view of {} has ended: {error}", call.caller.name);
            }
        }
    }
}
