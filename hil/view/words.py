"""What the page, `hil status` and reports say, in words that a power engineer cannot misread.

All of it works on `Snapshot.as_json()`, and imports nothing heavy, so that an order is quick.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from hil.view.blocks import Tone, percent

Json = Mapping[str, Any]

POOR_DAMPING = 0.05
"""Operators commonly act on a mode under this."""


class Saying(NamedTuple):
    tone: Tone
    headline: str
    details: list[str]


STATES: dict[str, tuple[Tone, str]] = {
    "shadow": ("plain", "monitoring only"),
    "probing": ("plain", "test signal on"),
    "active": ("good", "output on"),
    "holding": ("warn", "output off until healthy"),
    "tripped": ("bad", "locked out"),
}
"""By the value that JSON, the metrics and the journal hold."""

VERDICTS: dict[str, tuple[Tone, str]] = {
    "met": ("good", "meets the target"),
    "short": ("bad", "under the target"),
    "out of reach": ("bad", "out of the converters' reach"),
    "uncertain": ("plain", "uncertain"),
}


def sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:].removesuffix('.')}."


def span(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f}\u00a0s"
    return f"{seconds / 60:.0f}\u00a0min" if seconds < 6000 else f"{seconds / 3600:.1f}\u00a0h"


def power(pu: float, base_mva: float, sign: str = "") -> str:
    """In MW, with pu beside it. `sign` is "+" or "±"."""
    lead, signed = ("±", "") if sign == "±" else ("", sign)
    return f"{lead}{pu * base_mva:{signed}.1f} MW ({pu:{signed}.3f} pu)".replace("-", "−")


def event_words(kind: str, text: str) -> tuple[Tone, str, str]:
    """An event's tone, its label and the rest. A change of state is labelled by the new state."""
    state, _, reason = text.partition(": ")
    if kind == "state" and state in STATES:
        return *STATES[state], reason
    return "warn" if kind in ("alarm", "swing", "change") else "plain", kind, text


def event_sentence(kind: str, text: str) -> str:
    _, label, rest = event_words(kind, text)
    return rest if label == kind else f"{label}: {rest}"


def delay_margins(margins: Json, loop_delay_s: float | None) -> tuple[float, float]:
    """How much more delay a law tolerates, and how much less. No loop can lose more than it has."""
    less_s = margins["less_delay_s"]
    return margins["more_delay_s"], less_s if loop_delay_s is None else min(less_s, loop_delay_s)


def estimate(damping: Json) -> str:
    """The least damping with its interval and its mode."""
    text = percent(damping["least"] if "least" in damping else damping["least_damping"])
    if damping["interval"]:
        text += " ({} to {})".format(*map(percent, damping["interval"]))
    if damping.get("frequency_hz"):
        text += f" at {damping['frequency_hz']:.2f}\u00a0Hz"
    return text


def provenance(damping: Json) -> str:
    source = "the grid's own swings" if damping["ambient"] else "a probing test"
    text = f"from {source} {span(damping['age_s'])} ago"
    if (checked_s := damping["checked_age_s"]) is not None:
        text += f"; the grid's own swings agreed {span(checked_s)} ago"
    return text


def judgement(damping: Json, target: float) -> tuple[Tone, str]:
    """How a known damping stands against the target, to follow "Damping is" or "was"."""
    least, goal = damping["least"], f"the {100 * target:g}\u00a0% target"
    low, high = damping["interval"] or (-1.0, 1.0)
    if damping["meets_target"]:
        return "good", f"at or above {goal}"
    if least >= target:
        sure = low >= target and damping["ambient"]
        return (
            ("good", f"at or above {goal} in the modes that show")
            if sure
            else ("plain", f"probably at or above {goal}, but not confirmed")
        )
    if high - target > target - low:
        return "warn", f"but so uncertain that it may well meet {goal}"
    if high >= target:
        return "warn", f"probably under {goal}"
    return "bad" if least < min(POOR_DAMPING, target) else "warn", f"under {goal}"


def of_the_grid(status: Json) -> Saying:
    """Whether the grid is damped."""
    damping = status["damping"]
    forced = [
        f"A forced oscillation at {each['frequency_hz']:.2f} Hz shows most in "
        f"{each['strongest_at']}. Damping does not cure it."
        for each in status["forced"]
    ]
    if damping["least"] is None:
        why = sentence(damping["why"])
        return Saying("warn" if forced else "plain", "Damping is unknown", [why, *forced])
    tone, standing = judgement(damping, status["target_damping"])
    least = f"{damping['basis']} the least is {estimate(damping)}, {provenance(damping)}"
    details = [sentence(least)]
    swings = (status["now_s"] - e["time_s"] for e in status["events"] if e["kind"] == "swing")
    if (ago_s := min(swings, default=None)) is not None and ago_s < _newest_s(damping):
        details.append(f"A disturbance came {span(max(0, ago_s))} ago, and may have changed that.")
    details += [*map(sentence, damping["remarks"]), *forced]
    if forced:
        tone, standing = "bad" if tone == "bad" else "warn", f"{standing}; an oscillation is forced"
    return Saying(tone, f"Damping is {percent(damping['least'])}, {standing}", details)


def _newest_s(damping: Json) -> float:
    return damping["age_s"] if damping["checked_age_s"] is None else damping["checked_age_s"]


def of_the_controller(status: Json) -> Saying:
    """What the controller is doing, and what it needs of a person."""
    state, gains = status["state"], status["has_gains"]
    tone, _ = STATES[state]
    headline = {
        "shadow": "The controller only monitors: its output is off",
        "probing": f"The controller is {'acting, and ' if gains else ''}injecting a test signal",
        "active": "The controller is damping",
        "holding": "The controller's output is off, and returns by itself when all is healthy",
        "tripped": "The controller is locked out: its output is off",
    }[state]
    if state in ("probing", "active") and (lost := ", ".join(status["reserve_for"])):
        tone, headline = "warn", f"The controller acts with a reserve law, without {lost}"
    elif state == "active" and not gains:
        tone, headline = "plain", "The controller is armed, but has no gains: its output is zero"
    elif state == "active" and not status["verified"]:
        tone, headline = "plain", "The controller is acting, with gains that are not verified"
    return Saying(tone, headline, [sentence(text) for text in _doings(status)])


def _doings(status: Json) -> Iterator[str]:
    state = status["state"]
    if state not in ("probing", "active"):
        yield status["reason"]
    if state == "tripped":
        yield "It stays off until hil reset and hil arm"
    elif test := _test(status["probing"], state):
        yield test
    said = state not in ("probing", "active") and status["activity"] == status["reason"]
    if not said and state != "tripped" and status["probing"]["test"] != "record":
        yield _activity(status)
    acts = state in ("probing", "active") and status["has_gains"] and not status["reserve_for"]
    if acts and (origin := status["law_origin"]) and not status["verified"]:
        yield f"The gains, {origin}, are unverified: no test has shown that they meet the target"


def _activity(status: Json) -> str:
    """Without the last test's figure, where that would pass for the damping now."""
    acts = status["state"] in ("probing", "active") and not status["reserve_for"]
    outdated = status["verified"] or not acts
    activity = status["activity"]
    return re.split("[;:]", activity)[0] if outdated and "%" in activity else activity


def _test(probing: Json, state: str) -> str | None:
    if probing["test"] is None:
        return None
    name = "The test that only records" if probing["test"] == "record" else "The test"
    most = "" if probing["test"] == "record" else "at most "
    progress = f"{span(probing['done_s'])} done, {most}{span(probing['left_s'])} left"
    if probing["budget_left_s"] is not None:
        progress += f", and {span(probing['budget_left_s'])} of today's budget"
    if probing["waits_for"]:
        begun = f" ({progress})" if probing["done_s"] else ""
        return f"{name} waits{begun}: {probing['waits_for']}"
    if not probing["running"]:
        return f"{name} has paused: {progress}"
    return f"{name} {'runs' if state == 'probing' else 'listens'}: {progress}"


def of_the_proposal(status: Json) -> Saying | None:
    """The design that waits, with its evidence and how it differs from the law in force."""
    if not (proposal := status["proposal"]):
        return None
    predicted, margins = proposal["predicted"], proposal["margins"]
    promise = estimate(predicted) if predicted["modes"] else "no lightly damped mode"
    more_s, less_s = delay_margins(margins, proposal["loop_delay_s"])
    details = [
        f"It was made {span(proposal['age_s'])} ago. Its model predicts {promise}",
        f"It tolerates {margins['gain_factor']:.1f} times the gain, and {1000 * more_s:.0f} ms "
        f"more or {1000 * less_s:.0f} ms less delay",
        *predicted["remarks"],
        *([f"It falls short: {proposal['shortfall']}"] if proposal["shortfall"] else []),
        *(_difference(each, proposal, status["base_mva"]) for each in proposal["converters"]),
    ]
    headline = f"Design {proposal['number']} waits for hil approve or hil reject"
    return Saying("warn", headline, [sentence(text) for text in details])


def _difference(converter: Json, proposal: Json, base_mva: float) -> str:
    old, new, change = (
        base_mva / 1000 * converter[f"{key}_pu_hz"] for key in ("old", "new", "change")
    )
    text = (
        f"Converter {converter['name']}: its gain at {proposal['compared_at_hz']:.2f} Hz goes from "
        f"{old:.3g} to {new:.3g} MW/mHz"
    )
    if old:
        text += f", a change of {100 * change / old:.0f}\u00a0% in size and phase together"
    if converter["power_rms_pu"] is not None:
        text += f". Ambient swings will draw {power(converter['power_rms_pu'], base_mva)} rms"
    return text
