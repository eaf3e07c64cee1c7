//! An interface's settings, which take the hub's `rwa` as well as the console's role.

use serde_json::json;

use super::{Body, Call, Reply};
use crate::client::{BusName, Client, InterfaceInfo, InterfaceSettings};

pub(super) fn show(call: &Call<'_>) -> Reply {
    let bus: BusName = call.required("bus")?;
    let settings = Client::connect(call.hub_options())?.interface_settings(bus.into())?;
    Ok(json!({"settings": InterfaceInfo::from(settings).to_json()}))
}

pub(super) fn apply(call: &Call<'_>, body: &Body) -> Reply {
    let (bus, change): (BusName, InterfaceSettings) = (body.required("bus")?, body.required("settings")?);
    let settings = Client::connect(call.hub_options())?.configure(bus.clone().into(), &change)?;
    Ok(
        json!({"message": format!("set {change} on {bus}"), "settings": InterfaceInfo::from(settings).to_json()}),
    )
}
