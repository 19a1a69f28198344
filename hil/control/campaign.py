"""The clock of one test: when it probes, and when its data are reviewed."""

from dataclasses import dataclass
from math import inf

FIRST_REVIEW_S = 60.0
FIRST_REVIEWS_S = (FIRST_REVIEW_S, 110.0)
QUICK_REVIEWS_S = (26.0, 48.0)
"""After a change, what was learnt before lets the first reviews come this soon after its notice.
With less data, a fit may condemn a good law and offer an unstable one."""
FAR_REVIEWS_S = QUICK_REVIEWS_S[-1:]
"""After a far move the converters act otherwise, and the swing keeps the probe small for a time."""
SPACING = 1.5
"""Each later review has this many times the data of the last, or a minute more."""
ROUNDS = 2
REST_S = 10.0
FOR_RESERVES_S = (50.0, 100.0)
"""So long the probe may go on, and then once more, for what only a reserve law needs to know."""


@dataclass
class Campaign:
    why: str
    round_s: float
    quick: bool = False
    needs_probe: bool = True
    """Otherwise it only listens, which confirms a law at no cost."""
    elapsed_s: float = 0.0
    """While commanding, or while listening is all that it needs."""
    probed_s: float = 0.0
    reviews: int = 0
    extensions: int = 0
    commanding: bool = True
    hurried: bool = False
    """A review is due at once, beside those that are planned."""
    interim: bool = False
    """The law in force must be designed again before it is kept."""

    def __post_init__(self) -> None:
        self._first_reviews_s: tuple[float, ...] = (
            QUICK_REVIEWS_S if self.quick else FIRST_REVIEWS_S
        )
        self._review_s = self._first_reviews_s[0]
        self._resume_s = self._rested_after_s = 0.0
        self._stop_s, self._listened_on = inf, False

    @property
    def probing(self) -> bool:
        return self.needs_probe and self._resume_s <= self.elapsed_s < ROUNDS * self.round_s

    @property
    def review_due(self) -> bool:
        return self.hurried or self.elapsed_s >= self._review_s

    @property
    def ends(self) -> bool:
        """The review that is due is the last."""
        return self._review_s >= ROUNDS * self.round_s

    @property
    def length_s(self) -> float:
        return max(ROUNDS * self.round_s, self._review_s)

    def listen_on(self, seconds: float) -> bool:
        """Past the last review, and only once."""
        if seconds <= 0 or self._listened_on:
            return False
        self._review_s, self._listened_on = self.elapsed_s + seconds + 1, True
        self.needs_probe = False
        return True

    def moved_far(self) -> None:
        self._first_reviews_s, self._review_s = FAR_REVIEWS_S, FAR_REVIEWS_S[0]

    def extend(self) -> bool:
        """Probe for the reserves alone, unless they have had their share."""
        if self.extensions == len(FOR_RESERVES_S):
            return False
        self._stop_s = self.elapsed_s + FOR_RESERVES_S[self.extensions]
        self.extensions, self.needs_probe = self.extensions + 1, True
        return True

    def advance(self, step_s: float) -> None:
        self.probed_s += step_s * self.probing
        self.elapsed_s += step_s
        if self.elapsed_s >= self._stop_s:
            self.needs_probe, self._stop_s = False, inf
        if self.probed_s >= self._rested_after_s + self.round_s:
            self._rested_after_s, self._resume_s = self.probed_s, self.elapsed_s + REST_S

    def reviewed(self) -> None:
        if self.hurried:
            self.hurried = False
            return
        self.reviews, self._stop_s = self.reviews + 1, inf
        if self.reviews < len(self._first_reviews_s):
            self._review_s = self._first_reviews_s[self.reviews]
            return
        gap_s = min(FIRST_REVIEW_S, self._review_s)
        self._review_s = max(self._review_s + gap_s, SPACING * self._review_s)
        if 1.2 * self._review_s > ROUNDS * self.round_s:
            self._review_s = ROUNDS * self.round_s
