"""From a fit to gains that passed every check, or to a refusal that names its cause."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from hil.arrays import Bools, Floats, Indices
from hil.design import claims
from hil.design.checks import LEAST_MARGIN, LoopFit, loop_delay, margins
from hil.design.cost import AMBIENT_SHARE, LARGE_ERROR
from hil.design.law import Gains
from hil.design.loop import Loop, Speeds
from hil.design.motion import Doubt, Motion
from hil.design.outcome import Claim, Design, Goal, Reach
from hil.design.stance import FIRM, USUAL, Stance
from hil.design.synthesis import Synthesis
from hil.errors import Refusal
from hil.identify.fit import Fit
from hil.identify.mode import Mode

RETREATS = (1.0, 0.7, 0.5, 0.3)
"""Shares of the gain to try, should the judge disagree with the design."""
WORTHWHILE = 0.006
"""The least saving of cost that is worth a law: about half a point on a weak mode."""
SPARE, SPARE_AFTER_S = 0.015, 300.0
"""A gain has damping to spare if it is likely to pass the target by this much, on a record this
long. A shorter one flatters a gain by more than that."""
HARMFUL = 2.0
"""Times its allowance under the floor, for a pole to count as harmed."""
SHOWN = 2.0
"""Standard errors, for a converter's hold on a mode to be more than chance."""


class Designer:
    def __init__(self, fit: Fit, goal: Goal, frame_s: float) -> None:
        self.fit, self.goal = fit, goal
        speeds = Speeds.of(fit.fullest.signals, fit.step_s)
        self.loop = Loop(fit.reduction.model(), fit.to_angles, speeds, frame_s)
        self._witnesses = claims.Witnesses(
            Loop(*fit.finest(), speeds, frame_s),
            Loop(*fit.coarsest(), speeds, frame_s),
            [line.frequency_hz for line in fit.lines] + claims.split_hz(self.loop),
        )
        self.channels = fit.responding()
        """Those that show in the signals."""

    @cached_property
    def synthesis(self) -> Synthesis:
        return Synthesis(self.loop, self.goal, self.fit.regression)

    @cached_property
    def open_modes(self) -> list[Mode]:
        return self.modes(self.loop.no_gain)

    def modes(self, gain: Floats, novel: bool = False) -> list[Mode]:
        """`novel`: it uses the converters as no law in the record has."""
        doubt = self.synthesis.robustness.command_doubt if novel else None
        return claims.modes_under(self.loop, self._witnesses, gain, self.goal, doubt)

    def claim(self, modes: list[Mode], best: bool, trust: float = 1.0) -> Claim:
        """`best`: the modes are under the best gain that was found.

        `trust` is the share of their gain in damping that counts, before any other doubt.
        """
        without, sites, crowded = self.open_modes, int(self.fit.sites.sum()), False
        if modes != without:
            crowded = claims.is_crowded(without, self.goal, sites)
            share = trust * claims.twins_share(crowded, sites)
            modes = claims.discounted(modes, without, self.goal, share)
        claim = claims.claim_on(modes, self.goal, without if best else None)
        unused = [
            name for name, used in zip(self.goal.sites, self.fit.sites, strict=True) if not used
        ]
        remarks = [f"PMU {', '.join(unused)} gave too little data to be used"] if unused else []
        remarks += [claims.CROWDED] if crowded else []
        return replace(claim, remarks=[*claim.remarks, *remarks])

    @cached_property
    def no_gain_cost(self) -> float:
        return self.cost(self.loop.no_gain)

    def lacks_a_site_of(self, gain: Floats) -> bool:
        return bool(gain.reshape(-1, len(self.fit.sites))[:, ~self.fit.sites].any())

    def judged_margin(self, gain: Floats) -> float:
        """Raises Refusal if it is too thin."""
        modulus = LoopFit(self.fit, gain).margin()
        if modulus < LEAST_MARGIN:
            raise Refusal(f"the margin is only {modulus:.2f}")
        return modulus

    def cost(self, gain: Floats, stance: Stance = USUAL) -> float:
        return self.synthesis.cost(gain, stance).cost

    def saving(self, old: Floats, new: Floats, stance: Stance = USUAL) -> float:
        """Of cost. Gains that both have damping to spare compete in firmness."""
        stance = FIRM if self._has_spare(old) and self._has_spare(new) else stance
        return self.cost(old, stance) - self.cost(new, stance)

    def _has_spare(self, gain: Floats) -> bool:
        if self.fit.provisional or self.fit.usable_s < SPARE_AFTER_S:
            return False
        return claims.likely_met(self.claim(self.modes(gain), best=False), self.goal, SPARE)

    def _firmed(self, gain: Floats) -> Floats:
        """As near to the best firm gain as leaves damping to spare."""
        if not self._has_spare(gain):
            return gain
        firm = self.synthesis.best(self.fit.sites, self.channels, gain, stance=FIRM)[0]
        blends = (gain + share * (firm - gain) for share in RETREATS)
        return next(filter(self._has_spare, blends), gain)

    def harm(self, gain: Floats, benefit_of_doubt: float = 0.0) -> str | None:
        """What the gain spoils by the model, even with so many standard errors in its favour."""
        motion = Motion(self.loop, gain)
        spectrum, search = motion.spectrum, self.synthesis
        chosen = spectrum.slow_enough(self.goal.target_damping)
        frequency_hz, damping = spectrum.frequency_hz[chosen], spectrum.damping_ratio[chosen]
        variance = Doubt(motion, chosen, search.robustness.command_doubt(frequency_hz)).of_move
        hoped = damping + benefit_of_doubt * np.minimum(np.sqrt(variance), LARGE_ERROR)
        used = search.cost.floors.used(frequency_hz, hoped, 0 * hoped).share
        if used.max(initial=0) > HARMFUL:
            worst = used.argmax()
            return f"lowers the damping at {frequency_hz[worst]:.2f} Hz to {damping[worst]:.1%}"
        if (
            spectrum.poles.real.max()
            > max(0.0, self.loop.open.poles.real.max()) + 0.02 * benefit_of_doubt
        ):
            return "is unstable on the model"
        return None

    def objection(self, gain: Floats) -> str | None:
        """Why the model forbids this gain."""
        if any(np.sqrt(Motion(self.loop, gain).power) > AMBIENT_SHARE * self.synthesis.ratings):
            return (
                "would often saturate a converter"
                if self.loop.stable(gain)
                else "is unstable on the model"
            )
        return self.harm(gain)

    def design(self, start: Floats | None = None, stance: Stance = USUAL) -> Design:
        """The best safe gains, which may fall short or, if none are needed, be zero."""
        if claims.all_met(self.claim(self.open_modes, best=False)):
            return self.evidence(self.loop.no_gain, None)
        self._require_response()
        gain, modulus = self.made_safe(self._firmed(self._best(start, stance)))
        if self.no_gain_cost - self.cost(gain, stance) < min(WORTHWHILE, 0.3 * self.no_gain_cost):
            why = claims.shortfall(self.claim(self.open_modes, best=True))
            raise Refusal(
                "; ".join([f"no safe gain improves the damping measurably: {why}", *self._silent()])
            )
        return self.evidence(gain, modulus)

    def _best(self, start: Floats | None, stance: Stance) -> Floats:
        """A poor start is searched from too. It may damp modes that the fit lacks, and no search
        crosses the thin margins between an unstable open loop and a stable law."""
        search = partial(self.synthesis.best, self.fit.sites, self.channels, stance=stance)
        near, cost = search(self.loop.no_gain if start is None else start)
        if start is None or not start.any() or self.cost(start, stance) <= self.no_gain_cost:
            return near
        afresh, least = search(self.loop.no_gain)
        return afresh if cost - least > WORTHWHILE else near

    def made_safe(self, gain: Floats) -> tuple[Floats, float | None]:
        """The largest share of the gain that the model and the judge pass, and its margin."""
        if not gain.any():
            return gain, None
        judge, first = LoopFit(self.fit, gain), None
        for share in RETREATS:
            modulus = judge.margin(share)
            thin = f"has a margin of only {modulus:.2f} by a fit of the loop alone"
            objection = thin if modulus < LEAST_MARGIN else self.objection(share * gain)
            if not objection:
                return share * gain, modulus
            first = first or objection
        raise Refusal(f"no safe gain was found: the best one {first}")

    def halved(self, gains: Gains) -> Design:
        """Unchecked. Half a law seldom feeds a swing, and still holds a grid that needs one."""
        gain = gains.matrix(self.goal.use_reactive)
        return self.evidence(gain / 2, LoopFit(self.fit, gain).margin(0.5))

    def evidence(self, gain: Floats, modulus: float | None) -> Design:
        goal, modes = self.goal, self.modes(gain)
        claim = self.claim(modes, best=True)
        reasons = [] if claims.all_met(claim) else [str(claims.shortfall(claim)), *self._silent()]
        power = np.sqrt(Motion(self.loop, gain).power[: len(goal.converters)]).tolist()
        return Design(
            gains=Gains.from_matrix(gain, len(goal.converters)),
            modes=modes,
            margins=margins(self.loop, gain, modulus),
            reach=self.reach(claim),
            power_rms_pu=dict(zip(goal.converters, power, strict=True)),
            loop_delay_s=loop_delay(self.fit) if self.channels.any() else None,
            shortfall="; ".join(reasons) or None,
            model=self.loop.exported(),
            claim=claim,
        )

    def _require_response(self) -> None:
        self.fit.require_enough_to_design()
        if self.channels.any():
            return
        if self.fit.could_show().any():
            raise Refusal(
                "the probe never reached the grid: it was large enough, yet no signal answers any "
                "converter. Check that the converters are online and follow their commands"
            )
        raise Refusal(
            "the probe was too weak to show through the grid's own noise: "
            "make it larger, or test for longer"
        )

    def _silent(self) -> list[str]:
        how = ("was probed too weakly to show in the signals", "does not show in the signals")
        states = zip(self.goal.channels, self.channels, self.fit.could_show().tolist(), strict=True)
        return sorted(
            {f"converter {name} {how[enough]}" for name, shows, enough in states if not shows}
        )

    @cached_property
    def _open_places(self) -> Indices:
        """Of `open_modes`, among the loop's poles."""
        frequency_hz = np.array([mode.frequency_hz for mode in self.open_modes])
        return np.abs(self.loop.open.frequency_hz - frequency_hz[:, None]).argmin(axis=1)

    def _hold(self, places: Indices) -> Floats:
        """Of each channel, on each of these open-loop poles."""
        return np.abs(self.loop.open.left[places, : self.loop.states] @ self.loop.model.b)

    def reach(self, claim: Claim) -> list[Reach]:
        converters = self.goal.converters
        beyond = [each.mode.frequency_hz for each in claim.modes if each.verdict == "out of reach"]
        found = []
        for mode, hold in zip(self.open_modes, self._hold(self._open_places), strict=True):
            holds = np.linalg.norm(
                (hold * self.synthesis.ratings * self.channels).reshape(-1, len(converters)),
                axis=0,
            )
            reached = holds.any() and all(
                abs(each / mode.frequency_hz - 1) > 0.02 for each in beyond
            )
            shares = holds / holds.max() if reached else 0 * holds
            found.append(
                Reach(mode.frequency_hz, dict(zip(converters, shares.tolist(), strict=True)))
            )
        return found

    @cached_property
    def _shown(self) -> Bools:
        """For each of `open_modes`, the channels whose hold on it is more than chance."""
        loop, places = self.loop, self._open_places
        frequency_hz, holds = loop.open.frequency_hz[places], self._hold(places)
        doubt = self.synthesis.robustness.command_doubt(frequency_hz).diagonal(axis1=1, axis2=2)
        shaken = np.linalg.norm(Motion(loop, loop.no_gain).shaken[places], axis=1)
        return holds > SHOWN * shaken[:, None] * np.sqrt(np.abs(doubt))

    def lone_hz(self) -> list[float]:
        """The open-loop modes on which the hold of just one converter shows."""
        converters = len(self.goal.converters)
        return [
            mode.frequency_hz
            for mode, shown in zip(self.open_modes, self._shown, strict=True)
            if shown.reshape(-1, converters).any(axis=0).sum() == 1
        ]

    def hold_shows(self, frequency_hz: float, channels: Bools) -> bool:
        """That of any of these channels, on the open-loop mode nearest to this frequency."""
        apart = [abs(mode.frequency_hz - frequency_hz) for mode in self.open_modes]
        return bool(apart and self._shown[np.argmin(apart), channels].any())


def among(names: tuple[str, ...], lost: tuple[str, ...]) -> Bools:
    """Which names are not lost."""
    return np.array([name not in lost for name in names])
