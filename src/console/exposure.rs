//! How the console is reached from other machines: with its own certificate, or through a proxy that has one.

use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::sync::Arc;

use boring::x509::{GeneralNameRef, X509};

use crate::net::trust::pem;

#[derive(Default)]
pub(crate) struct Exposure {
    pub certificate: Option<Certificate>,
    /// `NAME[:PORT]`, under which a proxy serves the console over TLS.
    pub proxy: Option<String>,
}

impl Exposure {
    pub(super) fn check(&self, listen: SocketAddr) -> Result<(), String> {
        if listen.ip().is_loopback() || self.certificate.is_some() || self.proxy.is_some() {
            return Ok(());
        }
        Err(format!(
            "on {listen} tokens would cross the network in the clear; give --cert and --key, or --behind-proxy NAME \
             if a proxy does TLS"
        ))
    }
}

pub(crate) struct Certificate {
    pub(super) tls: Arc<rustls::ServerConfig>,
    /// The host names and addresses that it is for, in lower case.
    pub(super) names: Vec<String>,
}

impl Certificate {
    pub(crate) fn load(cert: &Path, key: &Path) -> Result<Self, String> {
        let chain = pem::certificates(cert)?;
        let parsed = chain.first().and_then(|own| X509::from_der(own).ok());
        let tls = pem::server_config(chain, key)?;
        let names = parsed.and_then(|parsed| parsed.subject_alt_names()).ok_or_else(|| {
            format!(
                "{} names no host, so browsers would refuse it; make one with a subjectAltName",
                cert.display()
            )
        })?;
        Ok(Self { tls, names: names.iter().filter_map(host_name).collect() })
    }
}

fn host_name(name: &GeneralNameRef) -> Option<String> {
    let Some(bytes) = name.ipaddress() else { return name.dnsname().map(str::to_ascii_lowercase) };
    let address = <[u8; 4]>::try_from(bytes)
        .map(IpAddr::from)
        .or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from));
    address.ok().map(|address| address.to_string())
}
