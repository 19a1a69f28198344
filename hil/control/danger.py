"""Signs that control itself is doing harm: the faults that need a person."""

from collections import deque
from itertools import pairwise

from hil.arrays import Floats
from hil.control.settings import Setup

SATURATED_S = 30.0
"""A severe fault's ring-down saturates the converters for less than this."""

SPAN_S = 4.0
GROWING_SPANS = 4
GROWTH = 1.1
"""Each span's swing must top the last by this factor: a damping of about −0.8 % at 0.5 Hz."""
OVER_USUAL = 4.0
USUAL_S = 300.0


class DangerWatch:
    """Judges the swing between sites and the converters' saturation, one span at a time."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._span_frames = round(SPAN_S * setup.frames_per_s)
        self._swings: deque[float] = deque(maxlen=GROWING_SPANS + 1)
        self._usual: deque[float] = deque(maxlen=round(USUAL_S / SPAN_S))
        self._frames = self._saturated_frames = 0
        self._energy = self._saturated_s = 0.0
        self._saturated_channel = 0

    def forget(self) -> None:
        self._swings.clear()
        self._saturated_s = 0.0

    def danger(self, speeds: Floats, saturated_channel: int | None, feeding: bool) -> str | None:
        """`feeding` says whether any gain acts on the grid: without one, no swing is our doing."""
        self._energy += float(speeds @ speeds)
        self._frames += 1
        if saturated_channel is not None:
            self._saturated_frames += 1
            self._saturated_channel = saturated_channel
        if self._frames < self._span_frames:
            return None
        swing, saturated = (self._energy / self._frames) ** 0.5, self._saturated_frames
        self._energy, self._frames, self._saturated_frames = 0.0, 0, 0
        self._usual.append(swing)
        if not feeding:
            self._swings.clear()
        self._swings.append(swing)
        return self._growth() or self._saturation(saturated / self._span_frames)

    def _growth(self) -> str | None:
        swings = self._swings
        usual = sorted(self._usual)[len(self._usual) // 2]
        if (
            len(swings) > GROWING_SPANS
            and swings[-1] > OVER_USUAL * usual > 0
            and all(later > GROWTH * earlier > 0 for earlier, later in pairwise(swings))
        ):
            factor, seconds = swings[-1] / swings[0], GROWING_SPANS * SPAN_S
            return f"an oscillation grew {factor:.1f}-fold in {seconds:.0f} s under control"
        return None

    def _saturation(self, share: float) -> str | None:
        self._saturated_s = max(0.0, self._saturated_s + (SPAN_S if share > 0.4 else -SPAN_S))
        if self._saturated_s < SATURATED_S:
            return None
        converters = self._setup.converters
        name = converters[self._saturated_channel % len(converters)].name
        return f"converter {name} has been at its limit for {self._saturated_s:.0f} s"
