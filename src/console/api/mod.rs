//! The JSON API that the page and scripts share: its routes, and the role that each takes.

mod admin;
mod list;
mod recording;
mod send;
mod settings;
mod watch;

use std::fmt::Display;
use std::str::FromStr;
use std::time::Instant;

use serde_json::Value;

pub(super) use self::send::Arming;
use super::Shared;
use super::access::{Caller, Role};
use super::audit::Entry;
use super::databases::Described;
use super::refusal::{Refusal, respond};
use crate::base::clock;
use crate::client::{BusName, Options};
use crate::http::{Exchange, Request, Status};

const MAX_JSON_BYTES: usize = 4096;

type Reply = Result<Value, Refusal>;

enum Handler {
    Read(fn(&Call<'_>) -> Reply),
    /// Takes a body of JSON, and goes to the audit log.
    Change(fn(&Call<'_>, &Body) -> Reply),
    /// Reads or watches the connection itself.
    Direct(fn(&Call<'_>, &mut Exchange) -> Reply),
    /// Answers by itself.
    Stream(fn(&Call<'_>, Exchange)),
}

/// Methods, paths below `/api/`, and the least role.
const ROUTES: &[(&str, &str, Role, Handler)] = {
    use Handler::{Change, Direct, Read, Stream};
    use Role::{Admin, View, Write};
    &[
        ("GET", "buses", View, Read(watch::buses)),
        ("GET", "bus", View, Read(watch::bus)),
        ("GET", "signals", View, Read(watch::signals)),
        ("POST", "dbc", View, Direct(watch::add_dbc)),
        ("GET", "live", View, Stream(watch::live)),
        ("GET", "recording", View, Read(recording::span)),
        ("GET", "history", View, Direct(recording::history)),
        ("GET", "gaps", View, Direct(recording::gaps)),
        ("GET", "download", View, Stream(recording::download)),
        ("POST", "arm", Write, Change(send::arm)),
        ("DELETE", "arm", Write, Change(send::disarm)),
        ("POST", "send", Write, Change(send::send)),
        ("GET", "settings", Admin, Read(settings::show)),
        ("POST", "settings", Admin, Change(settings::apply)),
        ("GET", "admin/peers", Admin, Read(admin::peers)),
        ("DELETE", "admin/peers", Admin, Change(admin::kick)),
        ("GET", "admin/pending", Admin, Read(admin::pending)),
        ("GET", "admin/pins", Admin, Read(admin::pins)),
        ("POST", "admin/pins", Admin, Change(admin::pin)),
        ("DELETE", "admin/pins", Admin, Change(admin::unpin)),
        ("GET", "admin/grants", Admin, Read(admin::grants)),
        ("POST", "admin/grants", Admin, Change(admin::grant)),
        ("DELETE", "admin/grants", Admin, Change(admin::revoke)),
        ("GET", "admin/bridges", Admin, Read(admin::bridges)),
        ("POST", "admin/bridges", Admin, Change(admin::add_bridge)),
        ("DELETE", "admin/bridges", Admin, Change(admin::delete_bridge)),
        ("GET", "admin/groups", Admin, Read(admin::groups)),
        ("POST", "admin/groups", Admin, Change(admin::join_group)),
        ("DELETE", "admin/groups", Admin, Change(admin::leave_group)),
        ("GET", "admin/audit", Admin, Read(admin::audit)),
    ]
};

/// A request of somebody who has been let in.
pub(super) struct Call<'a> {
    pub console: &'a Shared,
    pub caller: Caller,
    pub request: Request,
    pub began: Instant,
}

fn parse<T: FromStr<Err: Display>>(name: &str, text: Option<&str>) -> Result<T, Refusal> {
    let text = text.ok_or_else(|| Refusal::bad_request(format!("the request needs \"{name}\", as text")))?;
    text.parse().map_err(|error| Refusal::bad_request(format!("{name}: {error}")))
}

impl Call<'_> {
    fn required<T: FromStr<Err: Display>>(&self, name: &str) -> Result<T, Refusal> {
        parse(name, self.request.parameter(name))
    }

    fn optional<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>, Refusal> {
        self.request.parameter(name).map(|text| parse(name, Some(text))).transpose()
    }

    fn described(&self, bus: &BusName) -> Result<Described, Refusal> {
        self.console.databases.describe(bus, self.request.parameter("dbc"))
    }

    /// For a connection that the hub's administrator sees under the user's name.
    fn hub_options(&self) -> Options {
        self.console.client.clone().label(format!("console:{}", self.caller.name))
    }

    /// Whether the caller has neither signed out nor been deleted since the request came.
    pub(super) fn is_current(&self) -> bool {
        self.console.accounts.lock().is_current(&self.caller, clock::now())
    }

    fn check_current(&self) -> Result<(), Refusal> {
        self.is_current()
            .then_some(())
            .ok_or_else(|| Refusal::new(Status::Unauthorized, "the session has ended"))
    }

    fn handler(&self) -> Result<&'static Handler, Refusal> {
        let Request { method, path, .. } = &self.request;
        let at_path = || ROUTES.iter().filter(|route| path.strip_prefix("/api/") == Some(route.1));
        match at_path().find(|route| route.0 == method) {
            Some((.., role, handler)) if self.caller.role >= *role => Ok(handler),
            Some((.., role, _)) => {
                let Caller { name, role: own, .. } = &self.caller;
                let advice = format!("this takes the role {}, and {name} has {}", role.name(), own.name());
                Err(Refusal::new(Status::Forbidden, advice))
            }
            None if at_path().next().is_none() => {
                Err(Refusal::new(Status::NotFound, "there is no such route; try /api/buses"))
            }
            None => {
                let methods: Vec<&str> = at_path().map(|route| route.0).collect();
                Err(Refusal::new(Status::MethodNotAllowed, format!("use {} here", methods.join(" or "))))
            }
        }
    }

    fn change(&self, exchange: &mut Exchange, action: fn(&Call<'_>, &Body) -> Reply) -> Reply {
        let Request { method, path, peer, .. } = &self.request;
        let body = serde_json::from_slice(&exchange.read_body(&self.request, MAX_JSON_BYTES)?);
        let body =
            Body(body.map_err(|error| Refusal::bad_request(format!("the body is not JSON: {error}")))?);
        // The body may have been slow to come.
        self.check_current()?;
        let entry = Entry {
            user: &self.caller.name,
            from: Some(*peer),
            action: &format!("{method} {path}"),
            details: &body.0,
        };
        self.console.audit.around(&entry, || action(self, &body))
    }
}

/// An object whose fields are text, as the command line would take it.
struct Body(Value);

impl Body {
    fn required<T: FromStr<Err: Display>>(&self, name: &str) -> Result<T, Refusal> {
        parse(name, self.0[name].as_str())
    }

    fn optional<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>, Refusal> {
        (!self.0[name].is_null()).then(|| self.required(name)).transpose()
    }

    /// Each word of a field that may be absent.
    fn words<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Vec<T>, Refusal> {
        let text: String = self.optional(name)?.unwrap_or_default();
        text.split([' ', ',']).filter(|word| !word.is_empty()).map(|word| parse(name, Some(word))).collect()
    }
}

pub(super) fn serve(call: &Call<'_>, mut exchange: Exchange) {
    let reply = match call.handler() {
        Ok(Handler::Read(read)) => read(call),
        Ok(Handler::Change(action)) => call.change(&mut exchange, *action),
        Ok(Handler::Direct(handle)) => handle(call, &mut exchange),
        Ok(Handler::Stream(stream)) => return stream(call, exchange),
        Err(refusal) => Err(refusal),
    };
    exchange.respond(&respond(&call.request, reply));
}
