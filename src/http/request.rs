//! The head of an HTTP/1 request.

use std::net::IpAddr;

use super::{Response, Status};

/// Of the request line and the headers together.
const MAX_HEAD_BYTES: usize = 16 << 10;
const MAX_HEADERS: usize = 256;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Request {
    pub method: String,
    /// Without the query, and not decoded.
    pub path: String,
    pub peer: IpAddr,
    query: Vec<(String, String)>,
    headers: Vec<(String, String)>,
}

impl Request {
    /// The request that `input` starts with and the length of its head, or its refusal. `None` asks for more.
    pub(crate) fn parse(input: &[u8], peer: IpAddr) -> Option<Result<(Self, usize), Response>> {
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut head = httparse::Request::new(&mut headers);
        let length = match head.parse(&input[..input.len().min(MAX_HEAD_BYTES)]) {
            Ok(httparse::Status::Complete(length)) => length,
            Ok(httparse::Status::Partial) if input.len() < MAX_HEAD_BYTES => return None,
            Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
                let advice = "the headers are over 16 KiB or 256 lines; send fewer";
                return Some(Err(Response::text(Status::HeadTooLarge, advice)));
            }
            Err(_) => {
                let advice = "this port speaks HTTP/1; check whether the URL should begin with http://";
                return Some(Err(Response::text(Status::BadRequest, advice)));
            }
        };
        let target = head.path.unwrap_or_default();
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let header = |header: &httparse::Header<'_>| {
            (header.name.to_owned(), String::from_utf8_lossy(header.value).into())
        };
        let request = Self {
            method: head.method.unwrap_or_default().to_owned(),
            path: path.to_owned(),
            peer,
            query: form_urlencoded::parse(query.as_bytes()).into_owned().collect(),
            headers: head.headers.iter().map(header).collect(),
        };
        Some(Ok((request, length)))
    }

    /// Whether it is a GET or a HEAD.
    pub(crate) fn is_read(&self) -> bool {
        matches!(self.method.as_str(), "GET" | "HEAD")
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.headers
            .iter()
            .find(|(other, _)| other.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.as_str())
    }

    pub(crate) fn cookie(&self, name: &str) -> Option<&str> {
        self.header("Cookie")?.split(';').find_map(|pair| pair.trim().strip_prefix(name)?.strip_prefix('='))
    }

    /// Every value that the query has for `name`.
    pub(crate) fn parameters<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.query.iter().filter(move |(other, _)| other == name).map(|(_, value)| value.as_str())
    }

    pub(crate) fn parameter<'a>(&'a self, name: &'a str) -> Option<&'a str> {
        self.parameters(name).next()
    }

    /// A request from this machine, of a first line without its version and of some header lines.
    #[cfg(test)]
    pub(crate) fn example(start: &str, headers: &[&str]) -> Self {
        let lines: String = headers.iter().map(|line| format!("{line}\r\n")).collect();
        let parsed = Self::parse(format!("{start} HTTP/1.1\r\n{lines}\r\n").as_bytes(), LOCAL);
        parsed.and_then(Result::ok).unwrap().0
    }
}

#[cfg(any(test, fuzzing))]
const LOCAL: IpAddr = IpAddr::V4(std::net::Ipv4Addr::LOCALHOST);

/// Any input is answered within the limit, and what follows a request does not change it.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8]) {
    match Request::parse(input, LOCAL) {
        None => assert!(input.len() < MAX_HEAD_BYTES),
        Some(Ok(parsed)) => {
            assert!(!parsed.0.path.contains(['?', ' ', '\r', '\n']));
            assert_eq!(
                Request::parse(&[input, b"\0more"].concat(), LOCAL).and_then(Result::ok),
                Some(parsed)
            );
        }
        Some(Err(refusal)) => assert_ne!(refusal.status, Status::Ok),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn parameters_are_decoded_and_headers_are_found_in_any_case() {
        let request = Request::example("GET /a?bus=x%2Fy+z&s=1&s=2", &["cookie: ab=1; a=2", "HOST: h"]);
        assert_eq!((request.parameter("bus"), request.header("Host")), (Some("x/y z"), Some("h")));
        assert_eq!(request.parameters("s").collect::<Vec<_>>(), ["1", "2"]);
        assert_eq!((request.cookie("a"), request.cookie("b")), (Some("2"), None));
    }

    proptest! {
        #[test]
        fn any_input_is_safe(
            start in "((GET|HEAD|PUT) /[a-z?%]{0,5} HTTP/1\\.[0-2]\r?\n)?",
            rest in prop::collection::vec(prop_oneof![Just(b'\r'), Just(b'\n'), any::<u8>()], 0..40),
        ) {
            fuzz(&[start.as_bytes(), &rest].concat());
        }

        #[test]
        fn a_request_is_read_once_it_is_whole(path in "/[a-z./]{0,20}", query in "(\\?[a-z=?]{0,9})?") {
            let text = format!("GET {path}{query} HTTP/1.1\r\nHost: hub\r\n\r\n");
            prop_assert!((0..text.len()).all(|length| Request::parse(&text.as_bytes()[..length], LOCAL).is_none()));
            let (request, length) = Request::parse(text.as_bytes(), LOCAL).and_then(Result::ok).unwrap();
            prop_assert_eq!((request.path, length), (path, text.len()));
        }
    }
}
