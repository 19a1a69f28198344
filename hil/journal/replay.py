"""Drive the control loop from a journal, and compare its commands with the recorded ones.

From a run's first input on, the replay is exact: the same loop takes the same inputs. The slow
path's findings are among them, so nothing is identified or designed again.

After a gap, left by rotation or a full disk, the supervisor's state is unknown. What can still be
checked is the way from frames to power. A new loop decodes and filters the frames, and once its
filter has forgotten the gap, the recorded gains, level and probe must give the recorded power.
A run of release 1, whose controller decided otherwise, is checked in that way from its start.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from hil.arrays import Floats
from hil.control.messages import Command, GainUpdate
from hil.control.output import GainKeeper
from hil.design.law import WASHOUT_S
from hil.errors import InputError
from hil.journal import Run, codec
from hil.journal.reader import Progress, Stretch
from hil.loop.loop import ControlLoop, Received, Tick
from hil.rig.rig import Rig, parse_rig

WARM_UP_S = 20 * WASHOUT_S
"""Leaves 2e-9 of whatever the filter started with."""
TOLERANCE = 1e-6
"""Of a value, or of 1 pu of power. Rounding on another processor stays far below it."""

_SIGNAL_FLOOR = {"speeds": 1e-3, "angles": 1e-1}


@dataclass(frozen=True)
class Difference:
    time_s: float
    text: str


@dataclass
class Replay:
    """Counts of the recorded commands, up to the first difference."""

    exact: int = 0
    """Given again by the whole controller."""
    partial: int = 0
    """After a gap or of release 1: given again, with the recorded gains, level and probe."""
    unchecked: int = 0
    """After a gap, while the filter warmed up."""
    difference: Difference | None = None


def replay(run: Run, progress: Progress | None = None) -> Replay:
    rig = parse_rig(run.rig_text, run.rig_name)
    result, next_take = Replay(), 0
    player = _Partial(rig, run, 0) if run.by_release_1 else _Exact(rig, run)
    for stretch in run.stretches(progress):
        if stretch.take != next_take:
            player = _Partial(rig, run, stretch.take)
        next_take = stretch.take + stretch.takes
        player.play(stretch, result)
        if result.difference:
            break
    return result


class _Exact:
    def __init__(self, rig: Rig, run: Run) -> None:
        self._loop = ControlLoop(rig, run.offered)
        self._updates = {entry.take: entry.value for entry in run.records("update")}

    def play(self, stretch: Stretch, result: Replay) -> None:
        commands: list[tuple[int, Command]] = []
        recorded, mishap = stretch.commands, None
        for take, news in enumerate(stretch.inputs, stretch.take):
            try:
                outputs = self._loop.take(news)
            except InputError as error:
                mishap = f"the replay refuses an order that the run took: {error}"
            else:
                commands += [(take, each) for each in outputs if type(each) is Command]
                updates = [each for each in outputs if type(each) is GainUpdate]
                if not _same_update(self._updates.get(take), updates[-1] if updates else None):
                    mishap = "the gain updates differ"
            if mishap:
                recorded = recorded[recorded["take"] <= take]
                break
        replayed = codec.as_rows(commands, recorded.dtype)
        same, result.difference = _compare(recorded, replayed, self._loop)
        result.exact += same
        if mishap and not result.difference:
            result.difference = Difference(self._loop.controller.status().time_s, mishap)


def _same_update(recorded: GainUpdate | None, replayed: GainUpdate | None) -> bool:
    if recorded is None or replayed is None:
        return recorded is replayed
    return codec.to_json(GainUpdate, recorded) == codec.to_json(GainUpdate, replayed)


class _Partial:
    def __init__(self, rig: Rig, run: Run, first_take: int) -> None:
        self._loop = ControlLoop(rig)
        setup = rig.setup
        earlier = (entry for entry in run.records("configuration") if entry.take < first_take)
        self._configurations = {entry.subject: bytes.fromhex(entry.value) for entry in earlier}
        self._installed = deque(run.records("installed"))
        self._gains = GainKeeper(setup)
        self._cold_frames = round(WARM_UP_S * setup.frames_per_s) if first_take else 0
        self._power_pu = np.zeros((2, len(setup.converters)))
        self._limits_pu = np.array([each.limit_pu for each in setup.converters])
        self._strides_pu = setup.step_s * np.array([c.rate_limit_pu_s for c in setup.converters])

    def play(self, stretch: Stretch, result: Replay) -> None:
        recorded, replayed = stretch.commands, self._commands(stretch)
        if self._cold_frames > 0:
            # Signals stay zero until every site has been seen, and idle commands repeat a stamp.
            self._cold_frames -= len(set(replayed["time_s"][replayed["angles"].any(axis=1)]))
            result.unchecked += len(recorded)
            if len(recorded):
                self._power_pu = np.array([recorded[-1]["power_pu"], recorded[-1]["reactive_pu"]])
            return
        for row, known in zip(replayed, recorded, strict=False):
            for name in ("time_s", "live", "level", "probe_pu", "reactive_probe_pu"):
                row[name] = known[name]
            row["power_pu"], row["reactive_pu"] = self._law(row, known)
        same, result.difference = _compare(recorded, replayed, self._loop)
        result.partial += same

    def _commands(self, stretch: Stretch) -> codec.Rows:
        commands: list[tuple[int, Command]] = []
        for take, news in enumerate(stretch.inputs, stretch.take):
            if type(news) is Received and news.source in self._configurations:
                self._loop.take(news._replace(data=self._configurations.pop(news.source)))
            if isinstance(news, Received | Tick):
                commands += [(take, c) for c in self._loop.take(news) if type(c) is Command]
        return codec.as_rows(commands, stretch.commands.dtype)

    def _law(self, row: np.void, known: np.void) -> Floats:
        """[p, q] = limited(level · K · signals + probe), with the gains installed by then."""
        while self._installed and self._installed[0].take < row["take"]:
            self._gains.pending = self._installed.popleft().value
            self._gains.finish(True, row["time_s"])
        feedback = self._gains.matrix(row["time_s"]) @ np.append(row["speeds"], row["angles"])
        wanted = np.array([row["probe_pu"], row["reactive_probe_pu"]])
        wanted.ravel()[: len(feedback)] += row["level"] * feedback
        # A lost converter is sent nothing beside its law, and its power is run down to zero.
        run_down = self._power_pu - self._power_pu.clip(-self._strides_pu, self._strides_pu)
        wanted[:, (known["probe_pu"] == 0) & (known["power_pu"] == run_down[0])] = 0
        limited = wanted.clip(-self._limits_pu, self._limits_pu)
        self._power_pu += (limited - self._power_pu).clip(-self._strides_pu, self._strides_pu)
        return self._power_pu


def _compare(
    recorded: codec.Rows, replayed: codec.Rows, loop: ControlLoop
) -> tuple[int, Difference | None]:
    """How many commands agree before the first difference, and that difference."""
    common = min(len(recorded), len(replayed))
    first, text = common, None
    for name in recorded.dtype.names or ():
        old, new = (rows[name][:common].astype(float) for rows in (recorded, replayed))
        share = 0 if name in ("take", "time_s") else TOLERANCE
        floor = TOLERANCE * _SIGNAL_FLOOR.get(name, 1)
        places = np.argwhere(~np.isclose(old, new, share, floor, equal_nan=True))
        if len(places) and places[0][0] < first:
            place = tuple(places[0])
            first = int(place[0])
            what = _name_of(name, place, loop)
            text = f"{what} was {old[place]:.12g} in the run and is {new[place]:.12g} in the replay"
    if text is None and len(recorded) != len(replayed):
        text = f"only the {'run' if len(recorded) > common else 'replay'} gives a command"
    if text is None:
        return common, None
    longer = recorded if len(recorded) > first else replayed
    return first, Difference(float(longer["time_s"][first]), text)


def _name_of(field: str, place: tuple[int, ...], loop: ControlLoop) -> str:
    if len(place) == 1:
        return "the number of the input that caused the command" if field == "take" else field
    goal = loop.controller.setup.goal
    return f"{field} of {(goal.sites if field in _SIGNAL_FLOOR else goal.converters)[place[1]]}"
