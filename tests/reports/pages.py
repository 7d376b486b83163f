from html.parser import HTMLParser

from daemon.harness import run

OUR_TAGS = {
    *[
        "html",
        "meta",
        "title",
        "style",
        "main",
        "h1",
        "h2",
        "h3",
        "span",
        "pre",
        "dl",
        "div",
        "dt",
        "dd",
        "p",
        "small",
        "code",
        "i",
    ],
    *[
        "figure",
        "figcaption",
        "table",
        "tr",
        "th",
        "td",
        "svg",
        "defs",
        "g",
        "path",
        "use",
        "text",
        "clippath",
        "rect",
    ],
}


class Page(HTMLParser):
    """What a browser would find in a report."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.texts, self._open = [], [], [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(text for _, text in self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes
        self._open.append(tag)

    def handle_endtag(self, tag):
        while tag in self._open and self._open.pop() != tag:
            pass

    def handle_data(self, data):
        if data.strip() and "style" not in self._open:
            self.texts.append((set(self._open), data.strip()))

    def within(self, tag):
        return [text for tags, text in self.texts if tag in tags]

    def fact(self, label):
        """The value and the detail under a label."""
        facts = [*self.within("dl"), ""]
        return facts[facts.index(label) + 1], facts[facts.index(label) + 2]

    def assert_inert(self):
        assert set(self.tags) <= OUR_TAGS
        for name, value in self.attributes:
            assert not name.startswith("on") and name != "src"
            assert value.startswith("#") or not name.endswith("href")


def reported(folder, command, *arguments):
    """The page, and the finished process."""
    finished = run(command, "--report", folder / "out.html", *arguments)
    assert finished.returncode == 0 and not finished.stderr, finished.stderr
    page = Page(folder / "out.html")
    page.assert_inert()
    return page, finished
