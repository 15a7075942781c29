"""One signed call to a service, with its retry and its redirects, whatever the HTTP library."""

from collections.abc import Mapping, Sequence
from urllib.parse import urlsplit

from protocol.device.answers import AnswerCheck, claims_signature
from protocol.device.cache import Use
from protocol.device.device import Device, Replacement
from protocol.errors import Malformed, NotAuthentic
from protocol.host.addresses import is_loopback
from protocol.host.errors import InsecureTransport
from protocol.signatures.authorities import normal_authority
from protocol.signatures.requests import sign_request
from protocol.tokens import Token

SIGNATURE_HEADERS = ("Content-Digest", "Signature-Input", "Signature")
_REDIRECTS = (301, 302, 303, 307, 308)


class Call:
    """`sign` and send until `must_repeat` is false. Then, if it is `mutual`, `check` the answer."""

    def __init__(self, device: Device, use: Use, url: str, mutual: bool, allow_http: bool) -> None:
        self.mutual = mutual
        self._device, self._use = device, use
        self._scheme, self._authority = _origin(url)
        if not (allow_http or self._scheme == "https" or is_loopback(urlsplit(url).hostname)):
            raise InsecureTransport(
                f"a signature hides nothing on its way to {self._authority} without TLS: "
                "use https, or pass allow_http=True"
            )
        self._token = ""
        self._has_strayed = self._wants_a_part = self._is_conditional = False
        self._replacement: Replacement | None = None
        self._awaited: bytes | None = None
        self._answer_key: bytes | None = None

    def sign(
        self, method: str, url: str, digest: str, headers: Mapping[str, str]
    ) -> dict[str, str]:
        """The headers to add, for one sending."""
        held = self._replacement.token if self._replacement else self._device.held(self._use)
        token, age = Token.from_text(held.text), self._device.age_of(held)
        content_type = headers.get("content-type")
        signing = sign_request(token, age, method, url, digest, content_type, mutual=self.mutual)
        self._token, self._awaited = held.text, signing.answer_key
        self._wants_a_part = "range" in headers
        self._is_conditional = "if-none-match" in headers or "if-modified-since" in headers
        return signing.headers | ({"Accept-Encoding": "identity"} if self.mutual else {})

    def must_repeat(self, urls: Sequence[str], status: int, headers: Mapping[str, str]) -> bool:
        """`urls` are those asked since the last answer. A library's own redirects go unsigned."""
        # Taken, so that no key passes a second answer.
        self._answer_key, self._awaited = self._awaited if len(urls) == 1 else None, None
        if self.mutual and (len(urls) > 1 or status in _REDIRECTS):
            raise NotAuthentic(
                "the answer is a redirect, whose Location is never signed: call the final URL"
            )
        # For good: or another authority could choose the path at this one.
        self._has_strayed |= not all(map(self._is_own, urls))
        if self._has_strayed:
            return False
        if status == 401 and self._answer_key is None:
            return True
        if status != 401 or (self.mutual and claims_signature(headers)):
            if not self.mutual:
                self._note_acceptance()
            return False
        if self._replacement:
            self._replacement = None
        else:
            self._replacement = self._device.replacement(self._token, self._use, self._authority)
        return self._replacement is not None

    def check(self, status: int, headers: Mapping[str, str]) -> AnswerCheck:
        check = AnswerCheck(self._answer_key, status, headers)
        self._note_acceptance()
        # The headers that bring these about are not signed, so anyone on the path can add them.
        if status == 304 and not self._is_conditional:
            raise NotAuthentic("the answer says that nothing has changed, and no condition was set")
        if status == 206 and not self._wants_a_part:
            raise NotAuthentic("the answer is a part, and the whole was asked for")
        return check

    def _note_acceptance(self) -> None:
        if self._replacement:
            self._replacement.accepted()
            self._replacement = None

    def _is_own(self, url: str) -> bool:
        try:
            return _origin(url) in ((self._scheme, self._authority), ("https", self._authority))
        except Malformed:
            return False


def _origin(url: str) -> tuple[str, str]:
    parts = urlsplit(url)
    return parts.scheme, normal_authority(f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}")
