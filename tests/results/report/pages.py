"""A rendered page, read as a person would read it."""

from html.parser import HTMLParser

from coda_spark.results.report import page
from coda_spark.schemas.migrations.result import migrate
from coda_spark.schemas.result import EvaluationResult, FitResult

_VOID = {"meta", "wbr"}
_SKIPPED = "the contents, or a figure as a phone shows it"
_INLINE = {"a", "b", "i", "span", "strong", "tspan", "wbr"}


def render(stored):
    """The page for the content of a result.json."""
    return page.render((FitResult if stored["kind"] == "model" else EvaluationResult).model_validate(migrate(stored)))


class Page(HTMLParser):
    """`page["sources"]` is the text of the element with that id, and `page.text` that of the body."""

    def __init__(self, result):
        super().__init__()
        self.html = render(result)
        self.tags, self.attributes, self._open, self._texts = [], [], [], {}
        self.feed(self.html)
        assert not self._open

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.attributes += attrs
        if tag not in _INLINE:
            self.handle_data(" ")
        if tag not in _VOID:
            name = _SKIPPED if tag == "nav" or ("class", "narrow") in attrs else dict(attrs).get("id")
            self._open.append((tag, "body" if tag == "body" else name))

    def handle_endtag(self, tag):
        assert self._open.pop()[0] == tag

    def handle_data(self, data):
        names = [name for _, name in self._open if name]
        for name in names:
            if _SKIPPED not in names:
                self._texts.setdefault(name, []).append(data)

    def __getitem__(self, name):
        return " ".join("".join(self._texts.get(name, ())).split()).replace("\N{MINUS SIGN}", "-")

    @property
    def ids(self):
        return [value for name, value in self.attributes if name == "id"]

    @property
    def text(self):
        return self["body"]
