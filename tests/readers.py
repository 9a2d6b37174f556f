"""A reader of our pages, in Chromium or in Firefox, who opens them from disk.

Playwright drives only its own build of Firefox, so Debian's is spoken to in WebDriver BiDi.
"""

import base64
import io
import json
import re
import subprocess
import time
from contextlib import contextmanager
from itertools import count

import pypdf

_PATIENCE_S = 60


class Reader:
    """It has what a reader does, on top of a browser's few own methods."""

    def open(self, path, width=1040):
        self.resize(width, 640)
        self.go(path.as_uri())
        return self.settled()

    def settled(self):
        deadline = time.monotonic() + _PATIENCE_S
        frame = "await new Promise(requestAnimationFrame)"
        while not self.run(f"{frame}; return document.readyState == 'complete' && !$('[aria-busy=true]')"):
            assert time.monotonic() < deadline
        return self

    def run(self, body):
        """Run a function's body in the page. `$` finds the first element that holds a text, and `$$` all."""
        finders = """const $$ = (css, text = '') => [...document.querySelectorAll(css)].filter(
            (own) => own.textContent.includes(text)), $ = (...given) => $$(...given)[0];"""
        script = f"(async () => {{ {finders} {body} }})().then((own) => JSON.stringify(own ?? null))"
        return json.loads(self.evaluate(script))

    def text(self, css, holding=""):
        return " ".join(self.run(f"return $({css!r}, {holding!r}).innerText").split())

    def texts(self, css):
        return self.run(f"return $$({css!r}).map((own) => own.textContent.replace(/\\s+/g, ' ').trim())")

    def numbers(self, css):
        return [float(own) for own in re.findall(r"-?\d+\.?\d*", self.text(css))]

    def box(self, css, holding="", scroll=True):
        seen = "own.scrollIntoView({block: 'nearest', inline: 'nearest'});" * scroll
        return self.run(f"const own = $({css!r}, {holding!r}); {seen} return own.getBoundingClientRect()")

    def point(self, css, holding="", x=0.5, y=0.5):
        box = self.box(css, holding)
        self.move(box["x"] + x * box["width"], box["y"] + y * box["height"])
        return self.settled()

    def click(self, css, holding="", **place):
        self.point(css, holding, **place).press_button()
        return self.settled()

    def follow(self, css, holding=""):
        before = self.run("return location.href")
        self.box(css, holding)
        line = self.run(f"return $({css!r}, {holding!r}).getClientRects()[0]")  # a link may be broken over two
        self.move(line["x"] + line["width"] / 2, line["y"] + line["height"] / 2)
        self.press_button()
        self.wait_to_leave(before)
        return self.settled()

    def fill(self, css, text):
        self.run(f"$({css!r}).focus(); $({css!r}).select()")
        self.type(text)
        return self.settled()

    def choose(self, css, name):
        found = f"[...own.options].findIndex((one) => one.text == {name!r})"
        self.run(f"const own = $({css!r}); own.selectedIndex = {found}; own.dispatchEvent(new Event('change'))")
        assert self.settled().chosen(css) == name
        return self

    def chosen(self, css):
        return self.run(f"return $({css!r}).selectedOptions[0].text")

    def printed(self):
        """Return the text of each printed page."""
        return [" ".join(page.extract_text().split()) for page in pypdf.PdfReader(io.BytesIO(self.pdf())).pages]


class Chromium(Reader):
    def __init__(self, page):
        self.page, self.errors = page, []
        page.on("pageerror", self.errors.append)
        self.go, self.evaluate, self.pdf, self.screenshot = page.goto, page.evaluate, page.pdf, page.screenshot
        self.move, self.type = page.mouse.move, page.keyboard.type

    def resize(self, width, height):
        self.page.set_viewport_size({"width": width, "height": height})

    def press_button(self):
        self.page.mouse.down()
        self.page.mouse.up()

    def wait_to_leave(self, address):
        self.page.wait_for_url(lambda own: own != address)


class Firefox(Reader):
    def __init__(self, socket):
        self.socket, self.ids, self.errors, self.loaded, self.at = socket, count(), [], None, (0, 0)
        self.ask("session.new", capabilities={})
        self.ask("session.subscribe", events=["log.entryAdded", "browsingContext.load"])
        self.context = self.ask("browsingContext.getTree")["contexts"][0]["context"]

    def receive(self):
        message = json.loads(self.socket.recv(_PATIENCE_S))
        if message.get("method") == "log.entryAdded":
            self.errors.append(message["params"]["text"])
        if message.get("method") == "browsingContext.load":
            self.loaded = message["params"]["url"]
        return message

    def ask(self, method, **parameters):
        self.socket.send(json.dumps({"id": (number := next(self.ids)), "method": method, "params": parameters}))
        while (answer := self.receive()).get("id") != number:
            pass
        assert answer["type"] == "success", answer
        return answer["result"]

    def tell(self, method, **parameters):
        return self.ask(method, context=self.context, **parameters)

    def act(self, kind, *actions):
        self.tell("input.performActions", actions=[{"type": kind, "id": kind, "actions": actions}])

    def go(self, address):
        self.tell("browsingContext.navigate", url=address, wait="complete")

    def evaluate(self, script):
        found = self.ask("script.evaluate", expression=script, target={"context": self.context}, awaitPromise=True)
        assert found["type"] == "success", found["exceptionDetails"]["text"]
        return found["result"]["value"]

    def resize(self, width, height):
        self.tell("browsingContext.setViewport", viewport={"width": width, "height": height})

    def move(self, x, y):
        self.at = round(x), round(y)
        self.act("pointer", {"type": "pointerMove", "x": self.at[0], "y": self.at[1]})

    def press_button(self):
        self.act("pointer", *({"type": kind, "button": 0} for kind in ("pointerDown", "pointerUp")))

    def type(self, text):
        self.act("key", *({"type": kind, "value": key} for key in text for kind in ("keyDown", "keyUp")))

    def wait_to_leave(self, address):
        while self.loaded in (None, address):
            self.receive()

    def pdf(self):
        return base64.b64decode(self.tell("browsingContext.print")["data"])

    def screenshot(self):
        return base64.b64decode(self.tell("browsingContext.captureScreenshot")["data"])


@contextmanager
def chromium(program, *flags):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        yield Chromium(driver.chromium.launch(executable_path=program, args=flags).new_page(offline=True))


@contextmanager
def firefox(program, profile):
    from websockets.sync.client import connect

    line = [program, "--headless", "--no-remote", "--offline", "--profile", profile, "--remote-debugging-port", "0"]
    with (profile / "log").open("w") as log, subprocess.Popen(line, stdout=log, stderr=log) as process:
        try:
            deadline = time.monotonic() + _PATIENCE_S
            while not (found := re.search(r"listening on (ws://\S+)\n", (profile / "log").read_text())):
                assert time.monotonic() < deadline and process.poll() is None
                time.sleep(0.05)
            with connect(f"{found[1]}/session", max_size=None, proxy=None) as socket:
                yield Firefox(socket)
        finally:
            process.terminate()
