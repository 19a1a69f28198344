"""Made-up snapshots of a controller in each state that people must be able to tell apart."""

from dataclasses import replace
from functools import cache

from support.control import GAINS

from hil.bench.virtual import VirtualRun
from hil.control.authority import Probing
from hil.control.damping import Damping, claim_of
from hil.control.messages import State
from hil.control.proposal import Proposal
from hil.design.outcome import Design, Margins
from hil.identify.mode import ForcedOscillation, Mode
from hil.loop.latency import Latency
from hil.rig.rig import load_rig

RIG = load_rig("kundur")
SHAPE = {"G1": 1, "G3": -0.8}
WEAK, DAMPED = Mode(0.62, 0.025, (0.015, 0.035), SHAPE), Mode(0.65, 0.116, (0.104, 0.128), SHAPE)
VAGUE = Mode(0.65, 0.116, (0.07, 0.16), SHAPE)


@cache
def _early():
    run = VirtualRun(RIG)
    run.run(5)
    return replace(run.snapshot(), latency=Latency(150, 0.0003, 0.0012, 0.004, 2, 0.001))


def showing(basis=None, mode=None, remarks=(), **status):
    """With one mode that was estimated 90 s ago."""
    snapshot = _early()
    snapshot = replace(snapshot, status=replace(snapshot.status, **status))
    if basis is None:
        return snapshot
    met = bool(status.get("verified")) and basis == "with control"
    claim = replace(claim_of([mode], RIG.control), meets_target=met, remarks=list(remarks))
    damping = Damping(basis, claim, snapshot.now_s - 90)
    has_gains = basis == "with control" or bool(status.get("verified"))
    own = Damping("without control", claim_of([WEAK], RIG.control), snapshot.now_s - 90)
    own = own if basis == "with control" else damping
    return replace(snapshot, damping=damping, without_control=own, has_gains=has_gains)


def steered(snapshot, **changes):
    return replace(snapshot, steering=replace(snapshot.steering, **changes))


def _waiting():
    power_pu = {"VSC7": 0.026, "VSC9": 0.025}
    design = Design(GAINS, [DAMPED], Margins(5.9, 0.385, 0.497), [], power_pu, 0.14, None, None)
    snapshot = showing("with control", VAGUE, activity="a probing test is due")
    return steered(
        snapshot,
        proposal=Proposal(2, design, snapshot.now_s - 40),
        gains=replace(
            GAINS, speed=GAINS.speed / 2, angle=GAINS.angle / 2, reactive=GAINS.reactive / 2
        ),
        origin="approved as design 1",
        probing=Probing("on_order", "design", False, 120, 240, "design 2 needs an answer first"),
    )


_OWN_AND_WEAK = "bad", "Damping is 2.5 %, under the 10 % target"
_OFF = {"level": 0.0, "activity": "watching; verified: the least damping is 11.7%"}

STATES = {
    "starting": (showing, ("plain", "Damping is unknown"), ("plain", "has no gains")),
    "weak with no gains": (
        lambda: showing("without control", WEAK),
        _OWN_AND_WEAK,
        ("plain", "has no gains"),
    ),
    "shadow": (
        lambda: showing("without control", WEAK, state=State.SHADOW, reason="not armed", **_OFF),
        _OWN_AND_WEAK,
        ("plain", "only monitors"),
    ),
    "probing": (
        lambda: steered(
            showing("without control", WEAK, state=State.PROBING, activity="identifying"),
            probing=Probing("auto", "design", True, 45, 315, None, 555),
        ),
        _OWN_AND_WEAK,
        ("plain", "injecting a test signalThe test runs: 45 s done, at most 5 min left, and 9 min"),
    ),
    "law from a file": (
        lambda: steered(
            replace(showing(), has_gains=True),
            origin="from law.json",
            probing=Probing("never", "design", False, 0, 360, "the rig forbids probing"),
        ),
        ("plain", "Damping is unknown"),
        ("plain", "The gains, from law.json, are unverified"),
    ),
    "design waiting": (
        _waiting,
        ("plain", "not confirmed"),
        ("plain", "design 2 needs an answer first"),
        ("warn", "or 140 ms less delay"),
    ),
    "unverified": (
        lambda: showing("with control", VAGUE, ["no PMU is near G4"]),
        ("plain", "from a probing test 90 s ago.No PMU is near G4."),
        ("plain", "gains that are not verified"),
    ),
    "a mode in doubt": (
        lambda: showing("with control", Mode(0.63, 0.021, (0.01, 1.0), SHAPE)),
        ("warn", "Damping is 2.1 %, but so uncertain that it may well meet"),
        ("plain", "gains that are not verified"),
    ),
    "verified": (
        lambda: showing("with control", DAMPED, verified=True, activity="watching"),
        ("good", "Damping is 11.6 %, at or above the 10 % target"),
        ("good", "The controller is damping"),
    ),
    "forced": (
        lambda: showing(
            "with control", DAMPED, verified=True, forced=[ForcedOscillation(0.9, "G2.freq", 0.01)]
        ),
        ("warn", "A forced oscillation at 0.90 Hz"),
        ("good", "The controller is damping"),
    ),
    "converter lost": (
        lambda: showing(
            "without control",
            WEAK,
            verified=True,
            state=State.HOLDING,
            reason="converter VSC7 did not answer",
            **_OFF,
        ),
        _OWN_AND_WEAK,
        ("warn", "Converter VSC7 did not answer."),
    ),
    "reserve law": (
        lambda: showing("with control", VAGUE, reserve_for=["PMU G2"]),
        ("plain", "not confirmed"),
        ("warn", "a reserve law, without PMU G2"),
    ),
    "locked out": (
        lambda: showing(state=State.TRIPPED, reason="an oscillation grew", **_OFF),
        ("plain", "Damping is unknown"),
        ("bad", "until hil reset and hil arm"),
    ),
}
"""How to make each, and the tone and some words of the page's banners, in their order."""
