"""Headless Chromium on local files, driven over its debugging pipe."""

import base64
import json
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
FLAGS = (
    "--headless",
    "--remote-debugging-pipe",
    "--no-sandbox",  # which cannot start as root, or in most containers
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--disable-component-update",
    "--no-first-run",
    "--host-resolver-rules=MAP * ~NOTFOUND",
)


class Browser:
    """One tab. `complaints` and `requests` are those since the page was opened."""

    def __init__(self, process, width, height):
        self._process, self._count, self._unread, self._tab = process, 0, b"", {}
        self.complaints, self.requests, self._loaded = [], [], False
        target = self.call("Target.createTarget", url="about:blank")
        self._tab = self.call("Target.attachToTarget", **target, flatten=True)
        for domain in "Page", "Runtime", "Log", "Network":
            self.call(f"{domain}.enable")
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)

    def _receive(self):
        while b"\0" not in self._unread:
            more = self._process.stdout.read1()
            assert more, "Chromium has gone"
            self._unread += more
        text, self._unread = self._unread.split(b"\0", 1)
        message = json.loads(text)
        method, details = message.get("method"), message.get("params")
        if method in ("Runtime.exceptionThrown", "Runtime.consoleAPICalled", "Log.entryAdded"):
            self.complaints.append(details)
        elif method == "Network.requestWillBeSent":
            url = details["request"]["url"]
            self.requests += [] if url.startswith("data:") else [url]
        self._loaded |= method == "Page.loadEventFired"
        return message

    def call(self, method, **params):
        self._count += 1
        message = {"id": self._count, "method": method, "params": params, **self._tab}
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        self._process.stdin.flush()
        while (answer := self._receive()).get("id") != self._count:
            pass
        assert "error" not in answer, answer
        return answer["result"]

    def run(self, script):
        """The value of the last expression, awaited."""
        answer = self.call(
            "Runtime.evaluate", expression=f"{{{script}}}", awaitPromise=True, returnByValue=True
        )
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def open(self, path):
        self.complaints, self.requests, self._loaded = [], [], False
        self.call("Page.navigate", url=Path(path).resolve(strict=True).as_uri())
        while not self._loaded:
            self._receive()
        self.run("window.page?.ready")
        self.settle()

    def settle(self):
        """Until what was asked for is on the screen."""
        frame = "() => new Promise(requestAnimationFrame)"
        self.run(f"Promise.resolve().then({frame}).then(() => window.page?.drawing).then({frame})")

    def mouse(self, kind, x, y, **more):
        self.call("Input.dispatchMouseEvent", type=f"mouse{kind}", x=x, y=y, **more)

    def drag(self, start, end, **more):
        self.mouse("Pressed", *start, button="left", clickCount=1, **more)
        self.mouse("Moved", *end, button="left", buttons=1, **more)
        self.mouse("Released", *end, button="left", clickCount=1, **more)
        self.settle()

    def press(self, key):
        self.call("Input.dispatchKeyEvent", type="keyDown", key=key)
        self.settle()

    def screenshot(self, path):
        Path(path).write_bytes(base64.b64decode(self.call("Page.captureScreenshot")["data"]))


@contextmanager
def chromium(width=1400, height=1000):
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        # It reads from descriptor 3 and writes to 4.
        piped = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh"]
        command = [*piped, CHROMIUM, *FLAGS, f"--user-data-dir={profile}"]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
            try:
                yield Browser(process, width, height)
            finally:
                process.terminate()
