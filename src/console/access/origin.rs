//! Under which names the console answers, and which pages may ask it.
//!
//! Checking `Host` keeps out a page whose own name has been pointed at this machine. Checking `Origin` keeps out
//! every other page, also one on another port of this host, to which browsers would give our cookie.

use std::net::{IpAddr, SocketAddr};

use crate::console::Exposure;
use crate::http::Request;

pub(in crate::console) struct Origins {
    address: SocketAddr,
    has_tls: bool,
    /// Of the certificate, perhaps beginning with `*.`.
    names: Vec<String>,
    /// With its port, unless that is 443.
    proxy: Option<String>,
}

/// A `Host` without its port and its brackets.
fn name_in(host: &str) -> &str {
    match host.strip_prefix('[') {
        Some(rest) => rest.split(']').next().unwrap_or(rest),
        None => host.split(':').next().unwrap_or(host),
    }
}

impl Origins {
    pub(in crate::console) fn new(address: SocketAddr, exposure: &Exposure) -> Self {
        let proxy = exposure.proxy.as_deref().map(|proxy| proxy.strip_suffix(":443").unwrap_or(proxy));
        Self {
            address,
            has_tls: exposure.certificate.is_some(),
            names: exposure.certificate.iter().flat_map(|certificate| certificate.names.clone()).collect(),
            proxy: proxy.map(str::to_ascii_lowercase),
        }
    }

    fn scheme(&self) -> &'static str {
        if self.has_tls { "https" } else { "http" }
    }

    /// Where a browser finds the console, without the last `/`.
    pub(in crate::console) fn home(&self) -> String {
        let name = self.names.iter().find(|name| !name.starts_with('*') && !name.contains(':'));
        match (&self.proxy, name) {
            (Some(proxy), _) => format!("https://{proxy}"),
            (None, Some(name)) if !self.address.ip().is_loopback() => {
                format!("https://{name}:{}", self.address.port())
            }
            _ if self.address.ip().is_unspecified() => format!("https://localhost:{}", self.address.port()),
            _ => format!("{}://{}", self.scheme(), self.address),
        }
    }

    /// Cookies know no ports, so two consoles on one host need two names.
    pub(in crate::console) fn cookie_name(&self) -> String {
        format!("canhub-{}", self.address.port())
    }

    /// Whether browsers come over TLS.
    pub(in crate::console) fn is_secure(&self) -> bool {
        self.has_tls || self.proxy.is_some()
    }

    /// Any port will do, since a tunnel may change it.
    pub(in crate::console) fn knows_host(&self, request: &Request) -> bool {
        let name = name_in(request.header("Host").unwrap_or_default()).to_ascii_lowercase();
        let wildcard = name.split_once('.').map(|(_, parent)| format!("*.{parent}"));
        name == "localhost"
            || name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback() || ip == self.address.ip())
            || self.names.iter().any(|own| *own == name || Some(own) == wildcard.as_ref())
            || self.proxy.as_deref().map(name_in) == Some(&name)
    }

    /// Whether a browser says that another page has made the request.
    pub(in crate::console) fn is_foreign(&self, request: &Request) -> bool {
        let direct = format!("{}://{}", self.scheme(), request.header("Host").unwrap_or_default());
        let is_own = |origin: &str| match &self.proxy {
            Some(proxy) => origin.strip_prefix("https://") == Some(proxy),
            None => origin.eq_ignore_ascii_case(&direct),
        };
        request.header("Origin").is_some_and(|origin| !is_own(origin))
            || request.header("Sec-Fetch-Site").is_some_and(|site| !matches!(site, "same-origin" | "none"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn origins(address: &str, names: &[&str], proxy: Option<&str>) -> Origins {
        let names: Vec<String> = names.iter().map(|&name| name.into()).collect();
        Origins {
            address: address.parse().unwrap(),
            has_tls: !names.is_empty(),
            names,
            proxy: proxy.map(Into::into),
        }
    }

    #[test]
    fn only_its_own_names_are_hosts() {
        let origins = origins("0.0.0.0:7", &["*.fleet.test", "can.test"], None);
        for (host, is_known) in [
            ("localhost:9", true),
            ("[::1]:7", true),
            ("CAN.test:7", true),
            ("a.fleet.test", true),
            ("a.b.fleet.test", false),
            ("127.0.0.1.evil.test:7", false),
            ("", false),
        ] {
            assert_eq!(
                origins.knows_host(&Request::example("GET /", &[&format!("Host: {host}")])),
                is_known,
                "{host}"
            );
        }
        assert_eq!(origins.home(), "https://can.test:7");
    }

    #[test]
    fn another_port_or_scheme_is_another_origin() {
        let (local, proxied) =
            (origins("127.0.0.1:7", &[], None), origins("127.0.0.1:7", &[], Some("can.test")));
        for (origins, header, is_foreign) in [
            (&local, "Origin: http://127.0.0.1:7", false),
            (&local, "Origin: http://127.0.0.1:8", true),
            (&local, "Origin: null", true),
            (&local, "Sec-Fetch-Site: same-site", true),
            (&proxied, "Origin: https://can.test", false),
            (&proxied, "Origin: http://can.test", true),
        ] {
            let request = Request::example("GET /", &["Host: 127.0.0.1:7", header]);
            assert_eq!(origins.is_foreign(&request), is_foreign, "{header}");
        }
    }
}
