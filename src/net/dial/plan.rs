//! Which URLs to dial, as whom, and which hub may answer at each.

use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::net::trust::{Fingerprint, HubTrust, Identity, TrustError, tls};
use crate::net::{Address, Endpoint, LinkError, Transport, places, quic};

/// What an agent or a client needs to reach its hub.
#[derive(Clone)]
pub(crate) struct DialPlan {
    pub(super) endpoints: Vec<Endpoint>,
    /// Only if some endpoint is encrypted, so that the others need no state directory.
    pub(super) security: Option<Arc<Security>>,
    /// The endpoints are the places where the local socket may be, and not the user's choice.
    is_local: bool,
}

/// Shared by a plan and all that are made from it.
pub(super) struct Security {
    fingerprint: Fingerprint,
    trust: HubTrust,
    pub tls: Arc<rustls::ClientConfig>,
    pub quic: Mutex<quiche::Config>,
    /// Those of the encrypted URLs in their order, without the ones that have been warned of.
    pin_addresses: Mutex<Vec<String>>,
}

impl DialPlan {
    /// With no `endpoints`, the local socket. `role` names the identity's files.
    pub(crate) fn new(
        endpoints: &[Endpoint],
        state_dir: Option<&Path>,
        role: &str,
        hub_fingerprint: Option<Fingerprint>,
    ) -> Result<Self, TrustError> {
        let plain = endpoints.iter().find(|endpoint| endpoint.transport == Transport::Tcp);
        if let (Some(plain), Some(_)) = (plain, hub_fingerprint) {
            return Err(TrustError::Uncheckable(plain.to_string()));
        }
        let mut plan = Self { endpoints: endpoints.to_vec(), security: None, is_local: endpoints.is_empty() };
        if plan.is_local {
            plan.endpoints = places::local_sockets().into_iter().map(Endpoint::unix).collect();
        }
        let pin_addresses: indexmap::IndexSet<String> = endpoints.iter().filter_map(pin_address).collect();
        if !pin_addresses.is_empty() {
            let folder = places::state_dir(state_dir)?;
            let identity = Identity::load_or_create(&folder, role)?;
            plan.security = Some(Arc::new(Security {
                fingerprint: identity.fingerprint(),
                trust: hub_fingerprint.map_or(HubTrust::OnFirstUse(folder), HubTrust::Exactly),
                tls: tls::client_config(&identity)?,
                quic: Mutex::new(quic::config(&identity)?),
                pin_addresses: Mutex::new(pin_addresses.into_iter().collect()),
            }));
        }
        Ok(plan)
    }

    /// For a metered agent, whose link may fall quiet.
    pub(crate) fn allow_quiet(&mut self) {
        self.security.iter().for_each(|security| quic::allow_quiet(&mut security.quic.lock()));
    }

    /// Our own fingerprint, if we have a use for one.
    pub(crate) fn fingerprint(&self) -> Option<Fingerprint> {
        self.security.as_ref().map(|security| security.fingerprint)
    }

    pub(crate) fn is_local(&self) -> bool {
        self.is_local
    }

    /// Never empty.
    pub(crate) fn endpoints(&self) -> &[Endpoint] {
        &self.endpoints
    }

    pub(crate) fn place_of(&self, endpoint: &Endpoint) -> Option<usize> {
        self.endpoints.iter().position(|other| other == endpoint)
    }

    /// A plan for the URLs that the user has put before `endpoint`, if there are any.
    pub(crate) fn before(&self, endpoint: &Endpoint) -> Option<Self> {
        let earlier: Vec<Endpoint> =
            self.endpoints.iter().take_while(|other| *other != endpoint).cloned().collect();
        (!self.is_local && !earlier.is_empty()).then(|| Self { endpoints: earlier, ..self.clone() })
    }

    /// A plan for each hub, in order. URLs that share a pin, as quic:// and tls:// with one address do, are one hub.
    pub(crate) fn hubs(&self) -> Vec<Self> {
        let mut hubs: Vec<Self> = Vec::new();
        for endpoint in &self.endpoints {
            let pin = pin_address(endpoint);
            let is_same = |other: &Endpoint| other == endpoint || pin.is_some() && pin_address(other) == pin;
            match hubs.iter_mut().find(|hub| self.is_local || hub.endpoints.iter().any(is_same)) {
                Some(hub) => hub.endpoints.push(endpoint.clone()),
                None => hubs.push(Self { endpoints: vec![endpoint.clone()], ..self.clone() }),
            }
        }
        hubs
    }

    /// Accepts or refuses the hub that has answered at `endpoint`.
    pub(super) fn check_hub(
        &self,
        endpoint: &Endpoint,
        presented: Option<Fingerprint>,
    ) -> Result<(), LinkError> {
        let Some((security, address)) = self.security.as_ref().zip(pin_address(endpoint)) else {
            return Ok(());
        };
        let is_new = security.trust.check(&address, presented.ok_or(LinkError::Lacks("a certificate"))?)?;
        if is_new {
            self.warn_of_other_keys();
        }
        Ok(())
    }

    /// Warns, once for each, of the fallback URLs that are pinned to another key than the first encrypted one.
    ///
    /// Each address is trusted on its own first use, so the first one's pin does not keep an impostor from the others.
    pub(crate) fn warn_of_other_keys(&self) {
        let Some(security) = &self.security else { return };
        let mut addresses = security.pin_addresses.lock();
        let [first, _, ..] = &addresses[..] else { return };
        let (first_pins, first) = (security.trust.pins(first), first.clone());
        let Some(first_pin) = first_pins.first() else { return };
        addresses.retain(|address| {
            let other = security.trust.pins(address).into_iter().find(|pin| !first_pins.contains(pin));
            other.inspect(|pin| {
                log::warn!(
                    "the fallback {address} is pinned to another key than {first}: {pin}, not {first_pin}. That is \
                     right only if it is another hub; compare it with `canhub hub --show-identity` there, and if \
                     they differ, remove its line from known_hubs"
                )
            });
            other.is_none()
        });
    }
}

/// What `known_hubs` calls an encrypted endpoint.
fn pin_address(endpoint: &Endpoint) -> Option<String> {
    endpoint.transport.is_encrypted().then(|| match &endpoint.address {
        Address::Network { host: None, port } => format!("localhost:{port}"),
        address => address.to_string(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plan(urls: &[&str]) -> DialPlan {
        let endpoints: Vec<Endpoint> = urls.iter().map(|url| url.parse().unwrap()).collect();
        DialPlan::new(&endpoints, Some(tempfile::tempdir().unwrap().path()), "client", None).unwrap()
    }

    #[test]
    fn quic_and_tls_with_one_address_are_one_hub() {
        let plan = plan(&["quic://a", "quic://b", "tls://a:7227", "tls://b:1", "tcp://c", "tcp://d"]);
        let sizes: Vec<usize> = plan.hubs().iter().map(|hub| hub.endpoints.len()).collect();
        assert_eq!(sizes, [2, 1, 1, 1, 1]);
        assert_eq!(plan.before(&plan.endpoints[2]).unwrap().endpoints, plan.endpoints[..2]);
        assert!(plan.before(&plan.endpoints[0]).is_none());
    }

    #[test]
    fn the_places_of_the_local_socket_are_one_hub_with_no_fallback() {
        let plan = plan(&[]);
        assert_eq!(plan.hubs().len(), 1);
        assert!(plan.before(plan.endpoints.last().unwrap()).is_none());
    }
}
