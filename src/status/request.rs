//! The little of an HTTP/1 request that a read-only server needs: its first line, and where its head ends.

use super::response::{Response, Status};

/// Of the request line and the headers together.
pub(super) const MAX_HEAD_BYTES: usize = 16 << 10;

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Request<'a> {
    /// Without the query.
    pub path: &'a str,
    /// False for HEAD.
    pub wants_body: bool,
}

/// The request that `input` starts with, or its refusal. `None` asks for more input.
pub(super) fn parse(input: &[u8]) -> Option<Result<Request<'_>, Response>> {
    let head = &input[..input.len().min(MAX_HEAD_BYTES)];
    let mut lines = head.split_inclusive(|&byte| byte == b'\n');
    let first = lines.next()?;
    // A TLS greeting has no end of line to wait for.
    if !first[0].is_ascii_uppercase() {
        return Some(Err(not_http()));
    }
    if lines.any(|line| matches!(line, b"\r\n" | b"\n")) {
        return Some(parse_line(first));
    }
    (head.len() == MAX_HEAD_BYTES)
        .then(|| Err(Response::text(Status::HeadTooLarge, "the headers are over 16 KiB; send fewer")))
}

fn parse_line(line: &[u8]) -> Result<Request<'_>, Response> {
    let words: Vec<&str> = str::from_utf8(line).map_err(|_| not_http())?.split_ascii_whitespace().collect();
    let [method, target, "HTTP/1.0" | "HTTP/1.1"] = words[..] else { return Err(not_http()) };
    if !matches!(method, "GET" | "HEAD") {
        return Err(Response::text(Status::MethodNotAllowed, "this is read-only; use GET"));
    }
    let path = target.split_once('?').map_or(target, |(path, _)| path);
    Ok(Request { path, wants_body: method == "GET" })
}

fn not_http() -> Response {
    Response::text(Status::BadRequest, "this port speaks plain HTTP/1; use an http:// URL")
}

/// Any input is answered within the limit, and what follows a request does not change it.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8]) {
    match parse(input) {
        None => assert!(input.len() < MAX_HEAD_BYTES),
        Some(Ok(request)) => {
            assert!(!request.path.contains(['?', ' ', '\r', '\n']));
            assert_eq!(parse(&[input, b"\0more"].concat()).and_then(Result::ok), Some(request));
        }
        Some(Err(refusal)) => assert_ne!(refusal.status, Status::Ok),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn any_input_is_safe(
            start in "((GET|HEAD|PUT) /[a-z?]{0,5} HTTP/1\\.[0-2]\r?\n)?",
            rest in prop::collection::vec(prop_oneof![Just(b'\r'), Just(b'\n'), any::<u8>()], 0..40),
        ) {
            fuzz(&[start.as_bytes(), &rest].concat());
        }

        #[test]
        fn a_request_is_read_once_it_is_whole(path in "/[a-z./]{0,20}", query in "(\\?[a-z=?]{0,9})?") {
            let text = format!("GET {path}{query} HTTP/1.1\r\nHost: hub\r\n\r\n");
            prop_assert!((0..text.len()).all(|length| parse(&text.as_bytes()[..length]).is_none()));
            let request = parse(text.as_bytes()).and_then(Result::ok);
            prop_assert_eq!(request, Some(Request { path: &path, wants_body: true }));
        }
    }
}
