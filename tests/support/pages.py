"""Reading the console's HTML as a browser would."""

from collections import defaultdict
from html.parser import HTMLParser


class Page(HTMLParser):
    """The text, the elements and the hidden fields of a response."""

    def __init__(self, response):
        super().__init__()
        self.elements, self._words = [], []
        self.feed(response.content.decode())
        self.text = " ".join("".join(self._words).split())

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def handle_data(self, data):
        self._words.append(data)

    def all(self, tag):
        return [attributes for name, attributes in self.elements if name == tag]

    @property
    def hidden(self):
        inputs = self.all("input")
        return {one["name"]: one.get("value", "") for one in inputs if one["type"] == "hidden"}

    @property
    def links(self):
        return [anchor["href"] for anchor in self.all("a")]


def submit(client, url, follow=True, **fields):
    """Open a form, fill it in, and send it."""
    return client.post(url, Page(client.get(url)).hidden | fields, follow=follow)


def choose(client, url, action, ticked=None, **fields):
    """Choose an action in a list, for the ticked rows or else for all, and confirm it."""
    chosen = {"action": action, "_selected_action": ["", *(ticked or [])]}
    if ticked is None:
        chosen["select_across"] = 1
    asked = client.post(url, chosen | {"index": 0})
    sent = defaultdict(list)
    for one in Page(asked).all("input"):
        if one["type"] == "hidden":
            sent[one["name"]].append(one.get("value", ""))
    return client.post(url, sent | fields, follow=True)
