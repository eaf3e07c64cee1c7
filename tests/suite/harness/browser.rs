//! Headless Chromium, driven through its DevTools pipe.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use crossbeam_channel::Receiver;
use nix::sys::signal::killpg;
use nix::unistd::{Pid, geteuid};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{PATIENCE, Signal, eventually};

const FLAGS: [&str; 10] = [
    "--headless",
    "--remote-debugging-pipe",
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-first-run",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

pub struct Browser {
    child: Child,
    messages: Receiver<Value>,
    /// Of the tab.
    session: Option<Value>,
    calls: u64,
    /// The events so far.
    events: Vec<Value>,
    _profile: TempDir,
}

impl Browser {
    /// Shows `url` on a screen so many pixels wide.
    pub fn at(url: &str, width: u32) -> Self {
        let mut browser = Self::launch();
        let target = browser.call("Target.createTarget", json!({"url": "about:blank"}))["targetId"].take();
        let mut tab = browser.call("Target.attachToTarget", json!({"targetId": target, "flatten": true}));
        browser.session = Some(tab["sessionId"].take());
        for method in ["Runtime.enable", "Log.enable", "Network.enable"] {
            browser.call(method, json!({}));
        }
        let screen = json!({"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": width < 600});
        browser.call("Emulation.setDeviceMetricsOverride", screen);
        browser.go(url);
        browser
    }

    pub fn go(&mut self, url: &str) {
        self.call("Page.navigate", json!({"url": url}));
    }

    pub fn save_downloads_in(&mut self, folder: &Path) {
        self.call("Page.setDownloadBehavior", json!({"behavior": "allow", "downloadPath": folder}));
    }

    fn launch() -> Self {
        let profile = tempfile::tempdir().unwrap();
        let mut child = Command::new("sh")
            // It reads commands from descriptor 3 and answers on 4.
            .args(["-c", r#"exec chromium "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1"#, "sh"])
            .args(FLAGS)
            .args(geteuid().is_root().then_some("--no-sandbox"))
            .arg(format!("--user-data-dir={}", profile.path().display()))
            .env("TMPDIR", profile.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .process_group(0)
            .spawn()
            .unwrap();
        let (pipe, (sender, messages)) = (child.stdout.take().unwrap(), crossbeam_channel::unbounded());
        std::thread::spawn(move || {
            let texts = BufReader::new(pipe).split(0).map_while(Result::ok);
            texts
                .filter_map(|text| serde_json::from_slice(&text).ok())
                .all(|message| sender.send(message).is_ok())
        });
        Self { child, messages, session: None, calls: 0, events: Vec::new(), _profile: profile }
    }

    fn call(&mut self, method: &str, parameters: Value) -> Value {
        const GONE: &str = "chromium does not answer; is it installed?";
        self.calls += 1;
        let mut request = json!({"id": self.calls, "method": method, "params": parameters});
        if let Some(session) = &self.session {
            request["sessionId"] = session.clone();
        }
        self.child.stdin.as_ref().unwrap().write_all(format!("{request}\0").as_bytes()).expect(GONE);
        loop {
            let mut message = self.messages.recv_timeout(PATIENCE).expect(GONE);
            if message["id"] == self.calls {
                assert!(message["error"].is_null(), "{method}: {message}");
                return message["result"].take();
            }
            self.events.push(message);
        }
    }

    #[track_caller]
    pub fn evaluate(&mut self, script: &str) -> Value {
        let request = json!({"expression": script, "returnByValue": true, "awaitPromise": true});
        let mut answer = self.call("Runtime.evaluate", request);
        assert!(answer["exceptionDetails"].is_null(), "{script}: {answer}");
        answer["result"]["value"].take()
    }

    pub fn texts(&mut self, selector: &str) -> Vec<String> {
        let script = format!("[...document.querySelectorAll({selector:?})].map(found => found.textContent)");
        serde_json::from_value(self.evaluate(&script)).unwrap()
    }

    /// Waits until the elements that match have these texts, in any order.
    #[track_caller]
    pub fn await_texts(&mut self, selector: &str, wanted: &[&str]) {
        eventually(&format!("{selector} to be {wanted:?}"), || {
            let found = self.texts(selector);
            let has = |text: &&str| found.iter().any(|other| other == text);
            (found.len() == wanted.len() && wanted.iter().all(has)).then_some(())
        });
    }

    /// Waits until an element that matches has `phrase` in its text.
    #[track_caller]
    pub fn await_phrase(&mut self, selector: &str, phrase: &str) {
        eventually(&format!("{phrase:?} in {selector}"), || {
            self.texts(selector).iter().any(|text| text.contains(phrase)).then_some(())
        });
    }

    #[track_caller]
    pub fn await_true(&mut self, script: &str) {
        eventually(script, || (self.evaluate(script) == true).then_some(()));
    }

    /// Calls a method of the first element that matches, once there is one.
    #[track_caller]
    fn act(&mut self, selector: &str, method: &str) {
        self.await_true(&format!(
            "[document.querySelector({selector:?})].some(found => found && !found.{method}())"
        ));
    }

    #[track_caller]
    pub fn click(&mut self, selector: &str) {
        self.act(selector, "click");
    }

    /// Moves the mouse to the middle of an element.
    pub fn point_at(&mut self, selector: &str) {
        let area =
            self.evaluate(&format!("document.querySelector({selector:?}).getBoundingClientRect().toJSON()"));
        let middle =
            |start: &str, end: &str| (area[start].as_f64().unwrap() + area[end].as_f64().unwrap()) / 2.0;
        let (x, y) = (middle("left", "right"), middle("top", "bottom"));
        self.call("Input.dispatchMouseEvent", json!({"type": "mouseMoved", "x": x, "y": y}));
    }

    #[track_caller]
    pub fn type_into(&mut self, selector: &str, text: &str) {
        self.act(selector, "select");
        self.act(selector, "focus");
        self.call("Input.insertText", json!({"text": text}));
    }

    /// The page has raised no error, and asked nothing of anyone but `address`.
    #[track_caller]
    pub fn assert_well_behaved(&self, address: &str) {
        let of_kind =
            |method: &'static str| self.events.iter().filter(move |event| event["method"] == method);
        let complaints = ["Runtime.exceptionThrown", "Runtime.consoleAPICalled", "Log.entryAdded"];
        assert_eq!(complaints.into_iter().flat_map(of_kind).next(), None);
        let urls: Vec<&str> = of_kind("Network.requestWillBeSent")
            .map(|event| event["params"]["request"]["url"].as_str().unwrap())
            // Chromium's own icon in a field for a date.
            .filter(|url| !url.starts_with("data:"))
            .collect();
        let home = format!("http://{address}/");
        assert!(!urls.is_empty() && urls.iter().all(|url| url.starts_with(&home)), "{urls:?}");
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = killpg(Pid::from_raw(self.child.id() as i32), Signal::SIGKILL);
        let _ = self.child.wait();
    }
}
