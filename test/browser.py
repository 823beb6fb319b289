"""Drives headless Chromium through its debugging pipe, so no port is opened."""

import fcntl
import itertools
import json
import os
import select
import subprocess
import sys

_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --window-size=1200,3000 --remote-debugging-pipe"
)
# Chromium takes commands on descriptor 3 and answers on 4.
_LAUNCH = (
    "import os, sys; os.dup2(int(sys.argv[1]), 3); os.dup2(int(sys.argv[2]), 4); "
    "os.execv(sys.argv[3], sys.argv[3:])"
)


class Browser:
    def __init__(self, program, profile):
        (their_in, self._out), (self._in, their_out) = os.pipe(), os.pipe()
        theirs = [fcntl.fcntl(end, fcntl.F_DUPFD, 10) for end in (their_in, their_out)]
        flags = [
            *_FLAGS.split(),
            f"--user-data-dir={profile}",
            "--host-resolver-rules=MAP * ~NOTFOUND",
        ]
        flags += ["--no-sandbox"] * (os.geteuid() == 0)
        command = [sys.executable, "-c", _LAUNCH, *map(str, theirs), program, *flags]
        self._process = subprocess.Popen(command, pass_fds=theirs, stderr=subprocess.DEVNULL)
        for end in (their_in, their_out, *theirs):
            os.close(end)
        self._numbers, self._buffer, self._session, self.events = itertools.count(), b"", {}, []
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ("Page", "Runtime", "Network", "Log"):
            self.call(f"{domain}.enable")

    def _receive(self):
        while b"\0" not in self._buffer:
            assert select.select([self._in], [], [], 120)[0], "Chromium does not answer"
            data = os.read(self._in, 1 << 20)
            assert data, "Chromium has ended"
            self._buffer += data
        text, _, self._buffer = self._buffer.partition(b"\0")
        message = json.loads(text)
        if "method" in message:
            self.events.append(message)
        return message

    def call(self, method, **params):
        request = {"id": next(self._numbers), "method": method, "params": params, **self._session}
        os.write(self._out, json.dumps(request).encode() + b"\0")
        while (message := self._receive()).get("id") != request["id"]:
            pass
        assert "error" not in message, message
        return message["result"]

    def seen(self, method):
        return [event["params"] for event in self.events if event["method"] == method]

    def wait_for(self, method):
        while not self.seen(method):
            self._receive()

    def open(self, path, fragment="", size=(1200, 800), scheme="light"):
        """Load a page afresh. A narrow one is on a phone."""
        screen = {"width": size[0], "height": size[1], "mobile": size[0] < 700}
        self.call("Emulation.setDeviceMetricsOverride", deviceScaleFactor=1, **screen)
        self.prefer(scheme)
        for url in ("about:blank", path.as_uri() + fragment):
            self.events.clear()
            self.call("Page.navigate", url=url)
            self.wait_for("Page.loadEventFired")

    def prefer(self, scheme):
        features = [{"name": "prefers-color-scheme", "value": scheme}]
        self.call("Emulation.setEmulatedMedia", features=features)

    def next_frame(self):
        self.value("new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")

    def value(self, expression):
        answer = self.call(
            "Runtime.evaluate", expression=expression, returnByValue=True, awaitPromise=True
        )
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def text(self, selector):
        return self.value(f"[...document.querySelectorAll({selector!r})].map(e => e.textContent)")

    def box(self, selector):
        return self.value(f"document.querySelector({selector!r}).getBoundingClientRect().toJSON()")

    def _points(self, selector, *shares):
        """Scroll to an element if something else is there, and return places along it."""
        self.value(
            f"""{{ const e = document.querySelector({selector!r}), b = e.getBoundingClientRect();
            if (document.elementFromPoint(b.x + b.width / 2, b.y + b.height / 2) !== e)
              e.scrollIntoView({{block: "center"}}); }}"""
        )
        box = self.box(selector)
        middle = box["y"] + box["height"] / 2
        return [{"x": box["x"] + share * box["width"], "y": middle} for share in shares]

    def drag(self, selector, start=0.5, end=0.5):
        """Press and release the mouse at these shares of an element's width."""
        kinds = "mousePressed", "mouseMoved", "mouseReleased"
        for kind, point in zip(kinds, self._points(selector, start, end, end), strict=True):
            self.call("Input.dispatchMouseEvent", type=kind, button="left", clickCount=1, **point)

    def tap(self, selector, share=0.5):
        for kind, points in (("touchStart", self._points(selector, share)), ("touchEnd", [])):
            self.call("Input.dispatchTouchEvent", type=kind, touchPoints=points)
        self.next_frame()

    def press(self, key, code=0):
        for kind in ("keyDown", "keyUp"):
            self.call("Input.dispatchKeyEvent", type=kind, key=key, windowsVirtualKeyCode=code)

    def close(self):
        os.close(self._out)  # on which it quits
        try:
            self._process.wait(20)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        os.close(self._in)
