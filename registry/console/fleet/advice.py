"""What each refusal means to the people who look after the device, and what they can do."""

from typing import NamedTuple

from protocol.refusals import Reason


class Advice(NamedTuple):
    cause: str
    remedy: str


_BY_ITSELF = "Nothing to do: the device handles this by itself."
REFUSALS = {
    Reason.WRONG_TIME: Advice("Its counter was out of step with the server's.", _BY_ITSELF),
    Reason.CYCLE_REQUIRED: Advice("It had to replace its key first.", _BY_ITSELF),
    Reason.PERMISSION_DENIED: Advice(
        "It asked for a permission code that it has not been granted.",
        "An Owner can grant the code to this device or to its group. "
        "If the code is wrong, correct it on the device.",
    ),
    Reason.SUSPENDED: Advice("It was suspended.", "Resume it when it may connect again."),
    Reason.DEREGISTERED: Advice(
        "It is deregistered, but still asks.",
        "Find the machine, and switch it off or register it as a new device.",
    ),
    Reason.ID_TAKEN: Advice("Its ID was in use already.", "Register it again, with a new ID."),
    Reason.KEY_REUSED: Advice(
        "It offered a new key that has been used before.",
        "If this goes on, its random number generator may be faulty. Tell the maker.",
    ),
    Reason.SUITE_TOO_WEAK: Advice(
        "It tried to move to a weaker suite.",
        "Correct the suite on the device. If it must use the weaker one, re-enrol it.",
    ),
    Reason.KEY_LAPSED: Advice(
        "Its key had lapsed.", "Allow the key one more cycle, or re-enrol the device."
    ),
    Reason.BAD_FIELD: Advice(
        "Its request was signed, but wrongly made.",
        "This is a fault in its software. Tell the maker.",
    ),
    Reason.TOO_FAST: Advice(
        "It asked for more tokens in a minute, or new keys in a day, than its group allows.",
        "It should keep a token until it expires. Tell the maker, or raise the group's limit.",
    ),
}
