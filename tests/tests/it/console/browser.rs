//! Drives headless Chromium through its DevTools pipe.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};

use base64::Engine;
use hookfold_tests::{WAIT_TIMEOUT, wait_until};
use serde_json::{Value, json};

use crate::tools::chromium;

const FLAGS: &[&str] = &[
    "--headless",
    "--remote-debugging-pipe",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--hide-scrollbars",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

/// One tab. Chromium ends when its pipe closes, so it cannot outlive the test.
pub(super) struct Browser {
    process: Child,
    messages: Receiver<Value>,
    session: Option<String>,
    calls: u64,
    dir: PathBuf,
    /// What the pages asked for, and what the browser complained of.
    pub requests: Vec<String>,
    pub complaints: Vec<String>,
}

impl Browser {
    pub(super) fn start(dir: &Path) -> Self {
        let mut command = Command::new("sh");
        // The pipe is on descriptors 3 and 4.
        command
            .args(["-c", r#"exec "$0" "$@" 3<&0 4>&1 <&- >chromium.log 2>&1"#])
            .arg(chromium())
            .args(FLAGS);
        command.arg(format!("--user-data-dir={}", dir.join("chromium").display()));
        // Its sandbox does not start as root.
        command.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        let mut process =
            command.current_dir(dir).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let (sender, messages) = channel();
        let output = BufReader::new(process.stdout.take().unwrap());
        std::thread::spawn(move || {
            let mut messages = output.split(0).map_while(Result::ok);
            messages.try_for_each(|message| sender.send(serde_json::from_slice(&message).unwrap_or_default()))
        });
        let (requests, complaints) = Default::default();
        let mut browser =
            Self { process, messages, session: None, calls: 0, dir: dir.to_owned(), requests, complaints };
        let target = browser.call("Target.createTarget", json!({ "url": "about:blank" }));
        let session =
            browser.call("Target.attachToTarget", json!({ "targetId": target["targetId"], "flatten": true }));
        browser.session = session["sessionId"].as_str().map(str::to_owned);
        for domain in ["Page", "Network", "Log"] {
            browser.call(&format!("{domain}.enable"), json!({}));
        }
        browser.call("Emulation.setFocusEmulationEnabled", json!({ "enabled": true }));
        browser
    }

    fn try_call(&mut self, method: &str, parameters: Value) -> Result<Value, Value> {
        self.calls += 1;
        let mut call = json!({ "id": self.calls, "method": method, "params": parameters });
        self.session.iter().for_each(|session| call["sessionId"] = json!(session));
        _ = write!(self.process.stdin.as_ref().unwrap(), "{call}\0");
        loop {
            let Ok(mut message) = self.messages.recv_timeout(WAIT_TIMEOUT) else {
                panic!("no answer to {method}; see {}", self.dir.join("chromium.log").display())
            };
            let (event, text) = (&message["params"], |value: &Value| value.as_str().unwrap().to_owned());
            match message["method"].as_str() {
                Some("Network.requestWillBeSent") => self.requests.push(text(&event["request"]["url"])),
                Some("Log.entryAdded") if event["entry"]["source"] == "security" => {
                    self.complaints.push(text(&event["entry"]["text"]));
                }
                None if message["id"] == self.calls && message["error"].is_null() => {
                    return Ok(message["result"].take());
                }
                None if message["id"] == self.calls => return Err(message),
                _ => {}
            }
        }
    }

    fn call(&mut self, method: &str, parameters: Value) -> Value {
        self.try_call(method, parameters).unwrap_or_else(|error| panic!("{method}: {error}"))
    }

    pub(super) fn evaluate(&mut self, expression: &str) -> Value {
        let mut answer =
            self.call("Runtime.evaluate", json!({ "expression": expression, "returnByValue": true }));
        assert!(answer["exceptionDetails"].is_null(), "{expression}: {answer}");
        answer["result"]["value"].take()
    }

    /// What a person sees of the first element that matches.
    pub(super) fn text(&mut self, selector: &str) -> String {
        self.evaluate(&format!("document.querySelector({}).innerText", json!(selector)))
            .as_str()
            .unwrap()
            .to_owned()
    }

    /// Waits for the page that `act` leads to.
    pub(super) fn leave_by(&mut self, act: impl FnOnce(&mut Self)) {
        self.evaluate("window.isOld = true");
        act(self);
        let is_loaded = json!({ "expression": "!window.isOld && document.readyState == 'complete'" });
        wait_until("the page has loaded", || {
            self.try_call("Runtime.evaluate", is_loaded.clone()).is_ok_and(|it| it["result"]["value"] == true)
        });
    }

    pub(super) fn open(&mut self, url: &str) {
        self.leave_by(|browser| _ = browser.call("Page.navigate", json!({ "url": url })));
    }

    pub(super) fn type_text(&mut self, text: &str) {
        self.call("Input.insertText", json!({ "text": text }));
    }

    pub(super) fn press_enter(&mut self) {
        self.press("Enter", 13, "\r");
    }

    fn press(&mut self, key: &str, code: u8, text: &str) {
        for kind in ["keyDown", "keyUp"] {
            let event = json!({ "type": kind, "key": key, "windowsVirtualKeyCode": code, "text": text });
            self.call("Input.dispatchKeyEvent", event);
        }
    }

    /// Presses Tab until what has the focus shows `text`, and shows that it has it.
    pub(super) fn tab_to(&mut self, text: &str) {
        let is_there = format!(
            "document.activeElement.matches('a, summary') && document.activeElement.innerText.includes({})",
            json!(text)
        );
        let mut press = |_| {
            self.press("Tab", 9, "");
            self.evaluate(&is_there) == true
        };
        assert!((0..100).any(&mut press), "the keyboard does not reach {text:?}");
        assert_eq!(self.evaluate("getComputedStyle(document.activeElement).outlineStyle"), "solid");
    }

    /// By the keyboard.
    pub(super) fn follow(&mut self, text: &str) {
        self.tab_to(text);
        self.leave_by(Self::press_enter);
    }

    pub(super) fn set_screen(&mut self, width: u32, scheme: &str) {
        let screen = json!({ "width": width, "height": 500, "deviceScaleFactor": 1, "mobile": width < 600 });
        self.call("Emulation.setDeviceMetricsOverride", screen);
        let features = json!([{ "name": "prefers-color-scheme", "value": scheme }]);
        self.call("Emulation.setEmulatedMedia", json!({ "features": features }));
    }

    /// The whole page, as `NAME.png` in the test's folder.
    pub(super) fn photograph(&mut self, name: &str) {
        let page = self.evaluate(
            "({ width: innerWidth, height: Math.min(document.documentElement.scrollHeight, 3000) })",
        );
        let clip = json!({ "x": 0, "y": 0, "width": page["width"], "height": page["height"], "scale": 1 });
        let picture =
            self.call("Page.captureScreenshot", json!({ "captureBeyondViewport": true, "clip": clip }));
        let bytes = base64::prelude::BASE64_STANDARD.decode(picture["data"].as_str().unwrap()).unwrap();
        std::fs::write(self.dir.join(format!("{name}.png")), bytes).unwrap();
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}
