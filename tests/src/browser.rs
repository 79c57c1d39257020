//! Headless Chromium, driven by its DevTools protocol.

use std::io::{BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Child, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use crate::daemon::wait_until;
use crate::netns::Netns;
use crate::process;
use crate::scratch::Scratch;

pub struct Browser {
    chromium: Child,
    pipe: BufReader<UnixStream>,
    /// Of its one page.
    session: Option<Value>,
    calls: u32,
    _profile: Scratch,
}

impl Browser {
    pub fn open(netns: &Netns, url: &str) -> Result<Self> {
        let (profile, (ours, theirs)) = (Scratch::new()?, UnixStream::pair()?);
        ours.set_read_timeout(Some(Duration::from_secs(120)))?;
        let mut command = netns.command("sh");
        // Chromium takes the protocol on descriptors 3 and 4. The tests run as root.
        let line = "exec chromium --headless --no-sandbox --disable-gpu --disable-dev-shm-usage \
                    --disable-background-networking --disable-component-update --no-first-run \
                    --no-proxy-server --use-fake-device-for-media-stream --use-fake-ui-for-media-stream \
                    --remote-debugging-pipe 3<&0 4<&0";
        command.env("HOME", profile.join("")).args(["-c", line]);
        command
            .stdin(OwnedFd::from(theirs))
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        process::die_with_parent(&mut command);
        let mut browser = Self {
            chromium: process::start(&mut command)?,
            pipe: BufReader::new(ours),
            session: None,
            calls: 0,
            _profile: profile,
        };
        drop(command);
        let page = browser.call("Target.createTarget", json!({"url": url}))?;
        let target = json!({"targetId": page["targetId"], "flatten": true});
        browser.session = Some(browser.call("Target.attachToTarget", target)?["sessionId"].take());
        Ok(browser)
    }

    pub fn call(&mut self, method: &str, params: Value) -> Result<Value> {
        self.calls += 1;
        let mut call = json!({"id": self.calls, "method": method, "params": params});
        if let Some(session) = &self.session {
            call["sessionId"] = session.clone();
        }
        self.pipe
            .get_mut()
            .write_all(format!("{call}\0").as_bytes())?;
        loop {
            let mut bytes = Vec::new();
            self.pipe.read_until(0, &mut bytes)?;
            bytes.pop().context("Chromium has ended")?;
            let mut message: Value = serde_json::from_slice(&bytes)?;
            if message["id"] == self.calls {
                ensure!(message["error"].is_null(), "{method}: {message}");
                return Ok(message["result"].take());
            }
        }
    }

    /// The value of a JavaScript expression, or of its promise; null if it throws.
    pub fn value(&mut self, expression: &str) -> Result<Value> {
        let params = json!({"expression": expression, "returnByValue": true, "awaitPromise": true});
        Ok(self.call("Runtime.evaluate", params)?["result"]["value"].take())
    }

    /// Waits until an expression is true.
    pub fn expect(&mut self, expression: &str) -> Result<()> {
        let held = wait_until(expression, || Ok(self.value(expression)? == true));
        held.with_context(|| format!("the page says {:?}", self.value("document.body.innerText")))
    }

    /// Waits until the first element that `selector` fits has `text` in it.
    pub fn read(&mut self, selector: &str, text: &str) -> Result<()> {
        self.expect(&format!(
            "document.querySelector({selector:?}).textContent.includes({text:?})"
        ))
    }

    /// Moves the pointer onto an element, to so much of its width.
    pub fn point(&mut self, selector: &str, across: f32) -> Result<()> {
        let mut event = self.value(&format!(
            "{{ const element = document.querySelector({selector:?});
               element.scrollIntoView({{ block: 'center' }});
               const box = element.getBoundingClientRect();
               ({{ x: box.x + {across} * box.width, y: box.y + box.height / 2 }}) }}"
        ))?;
        event["type"] = "mouseMoved".into();
        self.call("Input.dispatchMouseEvent", event).map(drop)
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // Its other processes end with it.
        _ = self.chromium.kill();
        _ = self.chromium.wait();
    }
}
