//! A running gateway, `canhub topic` aimed at it, and an MQTT broker.

use std::io::{BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use serde_json::Value;
use tempfile::TempDir;

use crate::harness::{Finished, PATIENCE, Process, canhub, eventually, run};

pub struct Gateway {
    pub process: Process,
    pub folder: TempDir,
}

impl Gateway {
    /// Starts a gateway and waits until it is ready. `socket` and `state_dir` are added to `config`.
    pub fn start(config: &str) -> Self {
        Self::with_files(config, &[])
    }

    /// Like `start`, with `files` (name and text) beside the configuration.
    pub fn with_files(config: &str, files: &[(&str, &str)]) -> Self {
        let config = format!("socket = \"gateway.sock\"\nstate_dir = \"state\"\n{config}");
        let folder = folder_with(&[files, &[("gateway.toml", &config)]].concat());
        Self::start_in(folder)
    }

    /// Runs the `gateway.toml` in `folder`.
    pub fn start_in(folder: TempDir) -> Self {
        let config = folder.path().join("gateway.toml");
        let process = Process::start(canhub(&["gateway", config.to_str().unwrap()]));
        process.await_log("the gateway is ready");
        Self { process, folder }
    }

    /// Stops the gateway, which must end cleanly, and gives its folder for `start_in`.
    pub fn stop(self) -> TempDir {
        self.process.stop().success();
        self.folder
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// `canhub topic --socket ... ARGUMENTS`.
    pub fn topic(&self, arguments: &[&str]) -> Command {
        let socket = self.path("gateway.sock");
        canhub(&[&["topic", "--socket", socket.to_str().unwrap()], arguments].concat())
    }

    /// A running `watch` that misses nothing from now on. It prints `TOPIC JSON` lines; see `messages`.
    pub fn watch(&self, pattern: &str) -> Process {
        let watch = Process::start(self.topic(&["watch", pattern]));
        watch.await_log("watching");
        watch
    }

    /// The retained values that match.
    pub fn get(&self, pattern: &str) -> Vec<(String, Value)> {
        messages(&run(self.topic(&["get", pattern])).stdout)
    }

    /// Waits until `topic` has a retained value that `wanted` accepts.
    #[track_caller]
    pub fn await_value(&self, topic: &str, wanted: impl Fn(&Value) -> bool) -> Value {
        eventually(topic, || self.get(topic).into_iter().map(|(_, value)| value).find(&wanted))
    }

    #[track_caller]
    pub fn publish(&self, topic: &str, json: &str) {
        run(self.topic(&["pub", topic, json])).success();
    }

    #[track_caller]
    pub fn retain(&self, topic: &str, json: &str) {
        run(self.topic(&["pub", "--retain", topic, json])).success();
    }

    /// A call that may fail, with the reason on standard error.
    pub fn try_call(&self, topic: &str, json: &str) -> Finished {
        run(self.topic(&["call", topic, json]))
    }

    /// The reply to a call that must succeed.
    #[track_caller]
    pub fn call(&self, topic: &str, json: &str) -> Value {
        serde_json::from_str(&self.try_call(topic, json).success()).unwrap()
    }

    /// The counters of `source`, such as `bus` or `fabric mcu-1`. Drops are under `dropped`.
    #[track_caller]
    pub fn counters(&self, source: &str) -> Value {
        let all = self.call("gateway/counters", "{}");
        all.get(source).unwrap_or_else(|| panic!("{source} is not in {all}")).clone()
    }

    /// Waits until the counter at `pointer`, such as `/dropped/bad_frame`, has reached `least`.
    #[track_caller]
    pub fn await_counter(&self, source: &str, pointer: &str, least: u64) {
        eventually(pointer, || {
            self.counters(source).pointer(pointer).unwrap().as_u64().filter(|count| *count >= least)
        });
    }
}

pub fn folder_with(files: &[(&str, &str)]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    files.iter().for_each(|(name, text)| std::fs::write(folder.path().join(name), text).unwrap());
    folder
}

/// Reads `TOPIC JSON` lines, for topics with no space. A removal, which has no JSON, is left out.
pub fn messages(output: &str) -> Vec<(String, Value)> {
    let lines = output.lines().filter_map(|line| line.split_once(' '));
    lines.map(|(topic, json)| (topic.to_owned(), serde_json::from_str(json).unwrap())).collect()
}

/// A real MQTT broker on loopback.
pub struct Mosquitto {
    pub port: u16,
    pub process: Process,
    folder: TempDir,
}

impl Mosquitto {
    pub fn start() -> Self {
        Self::with_settings("allow_anonymous true")
    }

    /// `settings` are lines of `mosquitto.conf` that follow its listener.
    pub fn with_settings(settings: &str) -> Self {
        // Mosquitto takes port 0 to mean a unix socket, so another test can win the port chosen here.
        eventually("mosquitto to start", || {
            let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
            let logging = "log_type error\nlog_type notice\nlog_type information\nlog_type subscribe";
            let config = format!("user root\n{logging}\nlistener {port} 127.0.0.1\n{settings}\n");
            let folder = folder_with(&[("mosquitto.conf", &config)]);
            Some(Self { port, process: Self::launch(folder.path())?, folder })
        })
    }

    fn launch(folder: &Path) -> Option<Process> {
        let program = ["/usr/sbin/mosquitto"].into_iter().find(|path| Path::new(path).exists());
        let mut command = Command::new(program.unwrap_or("mosquitto"));
        command.arg("-c").arg(folder.join("mosquitto.conf"));
        let process = Process::start(command);
        let running = eventually("mosquitto's verdict", || {
            let log = process.stderr();
            (log.contains(" running") || log.contains("in use")).then(|| log.contains(" running"))
        });
        running.then_some(process)
    }

    /// Kills the broker, which forgets everything, and starts it again on the same port.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = eventually("mosquitto's port", || Self::launch(self.folder.path()));
    }

    pub fn url(&self) -> String {
        format!("mqtt://127.0.0.1:{}", self.port)
    }

    /// A client that misses nothing on `filter` from now on.
    pub fn subscribe(&self, filter: &str) -> MqttClient {
        let mut client = self.client();
        client.send(0x82, &[&[0, 1][..], &prefixed(filter), &[0]].concat());
        assert_eq!(client.receive(), (0x90, vec![0, 1, 0]));
        client
    }

    pub fn client(&self) -> MqttClient {
        let stream = TcpStream::connect(("127.0.0.1", self.port)).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut client = MqttClient(BufReader::new(stream));
        client.send(0x10, b"\0\x04MQTT\x04\x02\0\0\0\0");
        assert_eq!(client.receive(), (0x20, vec![0, 0]));
        client
    }
}

/// Just enough MQTT 3.1.1, sharing no code with the gateway's client.
pub struct MqttClient(BufReader<TcpStream>);

#[derive(Debug, PartialEq)]
pub struct MqttMessage {
    pub topic: String,
    pub payload: String,
    /// Set on a value that the broker had kept from before the subscription.
    pub retained: bool,
}

impl MqttClient {
    pub fn publish(&mut self, topic: &str, payload: &str, retain: bool) {
        self.send(0x30 | u8::from(retain), &[&prefixed(topic), payload.as_bytes()].concat());
    }

    pub fn next_message(&mut self) -> MqttMessage {
        let (header, body) = self.receive();
        assert_eq!(header & 0xFE, 0x30);
        let (topic, payload) = body[2..].split_at(usize::from(u16::from_be_bytes([body[0], body[1]])));
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        MqttMessage { topic: text(topic), payload: text(payload), retained: header & 1 == 1 }
    }

    /// The JSON of the next message on `topic`, skipping others.
    pub fn next_on(&mut self, topic: &str) -> Value {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let message = self.next_message();
            if message.topic == topic {
                return serde_json::from_str(&message.payload).unwrap();
            }
            assert!(Instant::now() < deadline, "nothing came on {topic}");
        }
    }

    fn send(&mut self, header: u8, body: &[u8]) {
        let (mut packet, mut length) = (vec![header], body.len());
        while length > 0x7F {
            packet.push(length as u8 | 0x80);
            length >>= 7;
        }
        packet.push(length as u8);
        self.0.get_mut().write_all(&[&packet, body].concat()).unwrap();
    }

    fn receive(&mut self) -> (u8, Vec<u8>) {
        let mut bytes = self.0.by_ref().bytes().map(|byte| byte.expect("the broker fell silent"));
        let (header, mut length) = (bytes.next().unwrap(), 0);
        for (shift, byte) in (0..).step_by(7).zip(&mut bytes) {
            length |= usize::from(byte & 0x7F) << shift;
            if byte < 0x80 {
                break;
            }
        }
        (header, bytes.take(length).collect())
    }
}

fn prefixed(text: &str) -> Vec<u8> {
    [&(text.len() as u16).to_be_bytes(), text.as_bytes()].concat()
}

/// A certificate for `localhost` and its key, as PEM.
pub fn certificate() -> (String, String) {
    let made = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    (made.cert.pem(), made.signing_key.serialize_pem())
}
