//! The page's files, signing in and out, and the checks before any other request.

use std::net::IpAddr;
use std::sync::Arc;

use serde_json::{Value, json};

use super::access::{Caller, Failures, Origins, Permits};
use super::refusal::{Refusal, respond};
use super::{Shared, api, assets};
use crate::base::{Throttle, clock};
use crate::can::log::Format;
use crate::http::{Answer, HTML, Request, Response, Site, Status, WebSocket};

pub(super) struct ConsoleSite {
    shared: Arc<Shared>,
    origins: Origins,
    failed_logins: Failures<IpAddr>,
    requests: Permits,
    websockets: Permits,
    warnings: Throttle,
}

impl Site for ConsoleSite {
    fn answer(&mut self, request: &Request) -> Answer {
        self.route(request).unwrap_or_else(|refusal| Answer::Now(refusal.response(request)))
    }

    fn has_login(&self) -> bool {
        true
    }
}

fn bearer(request: &Request) -> Option<&str> {
    let (scheme, token) = request.header("Authorization")?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("Bearer").then_some(token.trim())
}

fn describe(caller: Option<&Caller>) -> Value {
    let formats = Format::ALL.iter().map(|format| format.name()).collect::<Value>();
    caller.map_or(
        json!({"user": null}),
        |caller| json!({"user": caller.name, "role": caller.role, "formats": formats}),
    )
}

impl ConsoleSite {
    pub(super) fn new(shared: Arc<Shared>, origins: Origins) -> Self {
        let (requests, websockets, warnings) = Default::default();
        Self { shared, origins, failed_logins: Failures::new(), requests, websockets, warnings }
    }

    fn route(&mut self, request: &Request) -> Result<Answer, Refusal> {
        if !self.origins.knows_host(request) {
            let advice = format!("the console does not go by that name; open {}/", self.origins.home());
            return Err(Refusal::new(Status::Forbidden, advice));
        }
        let path = request.path.as_str();
        if path != "/session" && !path.starts_with("/api/") {
            return Ok(Answer::Now(self.page(request)));
        }
        if self.origins.is_foreign(request) {
            return Err(Refusal::new(Status::Forbidden, "only the console's own page may ask it"));
        }
        if path == "/session" { self.session(request).map(Answer::Now) } else { self.api(request) }
    }

    fn page(&mut self, request: &Request) -> Response {
        if !request.is_read() {
            return Response::text(Status::MethodNotAllowed, "use GET here").header("Allow", "GET, HEAD");
        }
        let response = match request.parameter("token").filter(|_| request.path == "/") {
            None => assets::find(&request.path),
            Some(token) => match self.check_token(token, request) {
                Ok(caller) => self
                    .sign_in(&caller, Response::text(Status::SeeOther, "signed in"))
                    .header("Location", "./"),
                // The page asks for another, and takes this one out of the address bar.
                Err(refusal) => Response::new(refusal.status(), HTML, assets::INDEX),
            },
        };
        // No other page may lay its own buttons over ours, or learn a URL.
        response
            .header("Content-Security-Policy", "frame-ancestors 'none'")
            .header("Referrer-Policy", "same-origin")
    }

    fn session(&mut self, request: &Request) -> Result<Response, Refusal> {
        match request.method.as_str() {
            "GET" => Ok(respond(request, Ok(describe(self.check_cookie(request).as_ref())))),
            "POST" => {
                let caller = self.check_token(bearer(request).unwrap_or_default(), request)?;
                Ok(self.sign_in(&caller, respond(request, Ok(describe(Some(&caller))))))
            }
            "DELETE" => {
                let name = self.origins.cookie_name();
                self.shared.accounts.lock().sign_out(request.cookie(&name).unwrap_or_default());
                let cookie = format!("{name}=; Path=/; Max-Age=0");
                Ok(respond(request, Ok(describe(None))).header("Set-Cookie", &cookie))
            }
            _ => Err(Refusal::new(Status::MethodNotAllowed, "use GET, POST or DELETE here")),
        }
    }

    fn sign_in(&self, caller: &Caller, response: Response) -> Response {
        let (name, value) =
            (self.origins.cookie_name(), self.shared.accounts.lock().sign_in(caller, clock::now()));
        let secure = if self.origins.is_secure() { "; Secure" } else { "" };
        response.header("Set-Cookie", &format!("{name}={value}; Path=/; HttpOnly; SameSite=Strict{secure}"))
    }

    /// A right token passes even from an address that is over the limit. Tokens are too long to guess, and
    /// behind a proxy one stranger could otherwise lock everybody out.
    fn check_token(&mut self, token: &str, request: &Request) -> Result<Caller, Refusal> {
        if let Some(caller) = self.shared.accounts.lock().by_token(token) {
            return Ok(caller);
        }
        self.warnings.warn(clock::now(), format_args!("a wrong token came from {}", request.peer));
        Err(match self.failed_logins.admit(request.peer, clock::now()) {
            true => Refusal::new(
                Status::Unauthorized,
                "the token is not valid; a console's own changes at each start",
            ),
            false => Refusal::new(Status::TooManyRequests, "too many wrong tokens; wait a minute"),
        })
    }

    fn check_cookie(&self, request: &Request) -> Option<Caller> {
        self.shared.accounts.lock().by_cookie(request.cookie(&self.origins.cookie_name())?, clock::now())
    }

    fn api(&mut self, request: &Request) -> Result<Answer, Refusal> {
        let is_websocket = WebSocket::key(request).is_some();
        let caller = match (bearer(request), self.check_cookie(request)) {
            (Some(token), _) => self.check_token(token, request)?,
            (None, Some(caller))
                if request.header("Origin").is_some() || request.is_read() && !is_websocket =>
            {
                caller
            }
            (None, Some(_)) => {
                return Err(Refusal::new(Status::Forbidden, "with a cookie, this request needs an Origin"));
            }
            (None, None) => {
                return Err(Refusal::new(
                    Status::Unauthorized,
                    "sign in, or send Authorization: Bearer TOKEN",
                ));
            }
        };
        let permits = if is_websocket { &self.websockets } else { &self.requests };
        let permit = permits.take(&caller.name).ok_or_else(|| {
            Refusal::new(Status::TooManyRequests, "too many requests or live views at once; close some")
        })?;
        let (shared, request) = (self.shared.clone(), request.clone());
        Ok(Answer::Later(Box::new(move |exchange| {
            api::serve(&api::Call { console: &shared, caller, request, began: clock::now() }, exchange);
            drop(permit);
        })))
    }
}
