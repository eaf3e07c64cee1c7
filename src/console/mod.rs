//! The console in the browser: an ordinary client of a hub, which serves a page and a JSON API.
//!
//! `site` checks each request on the HTTP thread and hands it to a thread of its own, which runs `api` or `live`
//! with its own connection to the hub. Only the list of buses, in `fleet`, comes over a connection that all share.

mod access;
mod api;
mod assets;
mod audit;
mod databases;
mod exposure;
mod files;
mod fleet;
mod live;
mod refusal;
mod signals;
mod site;
mod thin;

use std::error::Error;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

use self::access::{Accounts, Origins};
pub(crate) use self::access::{Role, UserFile};
pub(crate) use self::audit::{Audit, Entry as AuditEntry};
pub(crate) use self::databases::{Databases, DbcFile};
pub(crate) use self::exposure::{Certificate, Exposure};
use self::fleet::Fleet;
use self::site::ConsoleSite;
use crate::base::{Stop, ThreadGroup};
use crate::client::{Endpoint, Options, Session};
use crate::http::HttpListener;

pub(crate) struct Settings {
    /// `None` is the local socket.
    pub hub: Option<Endpoint>,
    /// For everything but the hub's URL and the label.
    pub client: Options,
    pub state_dir: PathBuf,
    pub listen: SocketAddr,
    pub exposure: Exposure,
    pub databases: Databases,
}

/// What the threads of all requests use.
struct Shared {
    hub: Option<Endpoint>,
    client: Options,
    accounts: Mutex<Accounts>,
    arming: Mutex<api::Arming>,
    audit: Audit,
    databases: Databases,
    fleet: Fleet,
}

pub(crate) struct Console {
    shared: Arc<Shared>,
    session: Session,
    /// It signs its holder in as the owner.
    pub link: String,
}

impl Console {
    /// Begins to serve, whether or not the hub is there.
    pub(crate) fn start(
        settings: Settings,
        threads: &ThreadGroup,
        stop: &Stop,
    ) -> Result<Self, Box<dyn Error>> {
        let Settings { hub, client, state_dir, listen, exposure, databases } = settings;
        exposure.check(listen)?;
        let client = hub.iter().cloned().fold(client, Options::url);
        let session = Session::new(client.clone().label("console"))?;
        let ((accounts, token), audit) = (Accounts::open(&state_dir)?, Audit::open(&state_dir)?);
        let listener = exposure
            .certificate
            .iter()
            .map(|found| found.tls.clone())
            .fold(HttpListener::bind(listen)?, HttpListener::with_tls);
        let origins = Origins::new(listener.address(), &exposure);
        let link = format!("{}/?token={token}", origins.home());
        let (accounts, arming, fleet) = (Mutex::new(accounts), Mutex::default(), Fleet::default());
        let shared = Arc::new(Shared { hub, client, accounts, arming, audit, databases, fleet });
        listener.serve(ConsoleSite::new(shared.clone(), origins), threads, stop)?;
        Ok(Self { shared, session, link })
    }

    pub(crate) fn run(self, stop: &Stop) -> std::io::Result<()> {
        self.shared.fleet.follow(self.session, stop)
    }
}
