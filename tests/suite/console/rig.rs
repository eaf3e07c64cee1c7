//! A running console, and a script's and a browser's ways of asking it.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};
use tungstenite::protocol::Role;
use tungstenite::{Message, WebSocket};

use crate::harness::{Hub, PATIENCE, Process, canhub, eventually, project_path, run};

pub const UPGRADE: &str = "Upgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\n\
    Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==";

pub struct Console {
    pub process: Process,
    pub link: String,
    pub address: String,
    /// The owner's.
    pub token: String,
    pub state_dir: String,
}

pub struct Answer {
    pub status: u16,
    pub head: String,
    pub body: Vec<u8>,
}

impl Answer {
    pub fn read(stream: &mut impl Read) -> Self {
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") {
            let mut byte = [0];
            stream.read_exact(&mut byte).unwrap();
            head.extend(byte);
        }
        let (head, mut body) = (String::from_utf8(head).unwrap(), Vec::new());
        let status = head[9..12].parse().unwrap();
        if status != 101 {
            stream.read_to_end(&mut body).unwrap();
        }
        Self { status, head, body }
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    #[track_caller]
    pub fn success(&self) -> Value {
        assert_eq!(self.status, 200, "{}", String::from_utf8_lossy(&self.body));
        self.json()
    }

    #[track_caller]
    pub fn refusal(&self, status: u16, words: &str) {
        let text = String::from_utf8_lossy(&self.body);
        assert!(self.status == status && text.contains(words), "{} {text}", self.status);
    }

    /// A chunked body, which must be whole.
    pub fn unchunked(&self) -> Vec<u8> {
        let (mut rest, mut bytes) = (&self.body[..], Vec::new());
        loop {
            let end = rest.iter().position(|&byte| byte == b'\r').unwrap();
            match usize::from_str_radix(str::from_utf8(&rest[..end]).unwrap(), 16).unwrap() {
                0 => return bytes,
                length => {
                    bytes.extend_from_slice(&rest[end + 2..][..length]);
                    rest = &rest[end + 4 + length..];
                }
            }
        }
    }
}

pub fn vehicle_dbc() -> String {
    project_path("src/agent/bus/vehicle.dbc").display().to_string()
}

impl Console {
    pub fn start(hub: &Hub, scheme: &str, flags: &[&str]) -> Self {
        let state_dir = hub.path("console");
        let mut command = canhub(&["console", "--connect", hub.url(scheme), "--state-dir", &state_dir]);
        command.args(["--listen", "0"]).args(flags);
        Self::of(Process::start(command), state_dir)
    }

    pub fn of(process: Process, state_dir: String) -> Self {
        process.await_stdout("?token=");
        let link = process.stdout().lines().next().unwrap().to_owned();
        let token = link.split_once("/?token=").unwrap().1.to_owned();
        let address = process.await_log("listening on http").split_once("://").unwrap().1.to_owned();
        Self { process, link, address, token, state_dir }
    }

    /// The output of `console users`, which for `add` is the token.
    pub fn users(&self, words: &[&str]) -> String {
        run(canhub(&[&["console", "--state-dir", &self.state_dir, "users"], words].concat()))
            .success()
            .trim()
            .into()
    }

    pub fn send_raw(&self, start: &str, headers: &str, body: &str) -> TcpStream {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        // The first of two headers counts, so that a test can replace these.
        let own = format!("Host: {}\r\nContent-Length: {}", self.address, body.len());
        let headers = [headers, &own].join("\r\n");
        stream
            .write_all(format!("{start} HTTP/1.1\r\n{}\r\n\r\n{body}", headers.trim_start()).as_bytes())
            .unwrap();
        stream
    }

    /// `start` is the method and the target.
    pub fn ask_raw(&self, start: &str, headers: &str) -> Answer {
        Answer::read(&mut self.send_raw(start, headers, ""))
    }

    pub fn ask_as(&self, token: &str, start: &str, body: &Value) -> Answer {
        let body = if body.is_null() { String::new() } else { body.to_string() };
        Answer::read(&mut self.send_raw(start, &format!("Authorization: Bearer {token}"), &body))
    }

    pub fn ask(&self, start: &str, body: Value) -> Answer {
        self.ask_as(&self.token, start, &body)
    }

    pub fn get(&self, target: &str) -> Answer {
        self.ask(&format!("GET {target}"), Value::Null)
    }

    #[track_caller]
    pub fn await_json(&self, target: &str, is_expected: impl Fn(&Value) -> bool) -> Value {
        eventually(target, || Some(self.get(target).json()).filter(&is_expected))
    }

    /// The header that a browser would send after following a link with `token`.
    pub fn cookie(&self, token: &str) -> String {
        let head = self.ask_raw(&format!("GET /?token={token}"), "").head;
        format!("Cookie: {}", head.split_once("Set-Cookie: ").unwrap().1.split_once(';').unwrap().0)
    }

    pub fn watch(&self, token: &str, bus: &str, view: Value) -> Watcher {
        let headers = format!("Authorization: Bearer {token}\r\n{UPGRADE}");
        let mut stream = self.send_raw(&format!("GET /api/live?bus={bus}"), &headers, "");
        assert_eq!(Answer::read(&mut stream).status, 101);
        let mut watcher = Watcher(WebSocket::from_raw_socket(stream, Role::Client, None));
        watcher.show(view);
        watcher
    }
}

pub struct Watcher(WebSocket<TcpStream>);

impl Watcher {
    pub fn show(&mut self, view: Value) {
        self.0.send(Message::text(json!({"view": view}).to_string())).unwrap();
    }

    /// The next update, or why the console has closed the socket.
    pub fn next(&mut self) -> Result<Value, String> {
        match self.0.read() {
            Ok(Message::Close(frame)) => Err(frame.unwrap().reason.to_string()),
            message => {
                let _ = self.0.send(Message::text("\"drawn\""));
                Ok(serde_json::from_str(message.unwrap().to_text().unwrap()).unwrap())
            }
        }
    }

    #[track_caller]
    pub fn until(&mut self, what: &str, is_expected: impl Fn(&Value) -> bool) -> Value {
        eventually(what, || Some(self.next().unwrap()).filter(&is_expected))
    }
}
