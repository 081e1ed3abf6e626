//! Headless Chromium, driven by its DevTools protocol over a pipe.

use std::{
    io::{BufRead, BufReader, Write},
    path::Path,
    process::{Child, ChildStdin, Command, Stdio},
    sync::mpsc::{Receiver, channel},
    thread,
};

use serde_json::{Value, json};

use crate::{PATIENCE, wait_until};

/// It can resolve no name, so it reaches nothing but loopback. Its sandbox does not start as root.
const OPTIONS: [&str; 10] = [
    "--headless",
    "--remote-debugging-pipe",
    "--no-sandbox",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

pub struct Browser {
    child: Child,
    commands: ChildStdin,
    messages: Receiver<Value>,
    calls: u64,
    session: Option<Value>,
    events: Vec<Value>,
}

impl Browser {
    /// Opens one empty tab. All that Chromium writes goes under `home`.
    pub fn start(home: &Path) -> Self {
        // It reads commands from descriptor 3 and answers on 4.
        let mut child = Command::new("sh")
            .args(["-c", r#"exec chromium "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1"#, "sh"])
            .args(OPTIONS)
            .arg(format!("--user-data-dir={}", home.join("profile").display()))
            .env("HOME", home)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .expect("sh starts");
        let (commands, answers) = child.stdin.take().zip(child.stdout.take()).expect("both ends are piped");
        let (sender, messages) = channel();
        thread::spawn(move || {
            let mut messages = BufReader::new(answers)
                .split(0)
                .map_while(|message| serde_json::from_slice(&message.ok()?).ok());
            messages.try_for_each(|message| sender.send(message))
        });
        let mut browser = Self { child, commands, messages, calls: 0, session: None, events: Vec::new() };
        let tab = browser.call("Target.createTarget", json!({"url": "about:blank"}));
        let attached =
            browser.call("Target.attachToTarget", json!({"targetId": tab["targetId"], "flatten": true}));
        browser.session = Some(attached["sessionId"].clone());
        for domain in ["Network", "Runtime", "Log"] {
            browser.call(&format!("{domain}.enable"), json!({}));
        }
        browser
    }

    #[track_caller]
    pub fn call(&mut self, method: &str, parameters: Value) -> Value {
        self.calls += 1;
        let mut command = json!({"id": self.calls, "method": method, "params": parameters});
        if let Some(session) = &self.session {
            command["sessionId"] = session.clone();
        }
        write!(self.commands, "{command}\0").expect("chromium is installed, and runs");
        loop {
            let mut message =
                self.messages.recv_timeout(PATIENCE).expect("chromium is installed, and answers");
            if message["id"] == self.calls {
                assert!(message["error"].is_null(), "{method} failed: {message}");
                return message["result"].take();
            }
            self.events.push(message);
        }
    }

    #[track_caller]
    pub fn open(&mut self, url: &str) {
        let opened = self.call("Page.navigate", json!({"url": url}));
        assert!(opened["errorText"].is_null(), "cannot open {url}: {opened}");
        wait_until("the page to load", || self.evaluate("document.readyState") == "complete");
    }

    /// The value of a JavaScript expression.
    #[track_caller]
    pub fn evaluate(&mut self, expression: &str) -> Value {
        let mut evaluated = self.call(
            "Runtime.evaluate",
            json!({"expression": expression, "returnByValue": true, "awaitPromise": true}),
        );
        assert!(evaluated["exceptionDetails"].is_null(), "{expression} threw {evaluated}");
        evaluated["result"]["value"].take()
    }

    /// The text of each element that a CSS selector finds.
    #[track_caller]
    pub fn texts(&mut self, selector: &str) -> Vec<String> {
        let texts = format!(
            "[...document.querySelectorAll({})].map(each => each.textContent.trim())",
            json!(selector)
        );
        serde_json::from_value(self.evaluate(&texts)).expect("texts are strings")
    }

    /// The parameters of each event of one kind so far, such as `Network.requestWillBeSent`.
    pub fn events(&self, method: &str) -> Vec<&Value> {
        self.events.iter().filter(|event| event["method"] == method).map(|event| &event["params"]).collect()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // Asked to close, it takes its other processes with it. Only if it does not is it killed.
        let _ = write!(self.commands, "{}\0", json!({"id": 0, "method": "Browser.close"}));
        while self.messages.recv_timeout(PATIENCE).is_ok() {}
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
