"""Coordinates without constraints for the interior of a face, on the host.

Each share is replaced by the logarithm of its ratio to a reference share of its simplex. That is
the additive log-ratio transform of Aitchison (1986, The Statistical Analysis of Compositional
Data). An entry on a half-line is replaced by its plain logarithm.
"""

import dataclasses

import numpy as np

from replijax.spaces import logs as lg
from replijax.spaces.flat import FlatSpace


@dataclasses.dataclass(frozen=True, eq=False)
class LogRatios:
    """The log-ratios of one face of a space. Its arrays hold indices of entries."""

    space: FlatSpace
    references: np.ndarray  # one for each simplex
    free: np.ndarray  # the other entries that are present, in the order of their log-ratios
    absent: np.ndarray
    denominators: np.ndarray  # the reference of each free entry, or -1 if it has none

    @classmethod
    def of(cls, space: FlatSpace, logs: np.ndarray) -> "LogRatios":
        """Those of the face in which these rows of logarithms lie.

        A simplex's reference is its entry with the highest mean logarithm, and the free entries
        come in falling order of theirs.
        """
        means = logs.mean(axis=0)
        is_present = means > lg.lost(float)
        is_reference = space.reference_mask(means)
        order = np.argsort(-means, kind="stable")
        free = order[(is_present & ~is_reference)[order]]
        is_denominator = space.same_simplex()[free] & is_reference
        denominators = np.where(is_denominator.any(axis=1), is_denominator.argmax(axis=1), -1)
        references = np.flatnonzero(is_reference)
        return cls(space, references, free, np.flatnonzero(~is_present), denominators)

    @property
    def present(self) -> np.ndarray:
        """The entries that are not zero on the face."""
        return np.concatenate([self.references, self.free])

    def from_logs(self, logs: np.ndarray) -> np.ndarray:
        """The log-ratios of each row of logarithms.

        This is linear, so it converts their rates and derivatives too, which may have more axes.
        """
        subtracted = logs[:, self.denominators]
        subtracted[:, self.denominators < 0] = 0
        return logs[:, self.free] - subtracted

    def to_logs(self, ratios: np.ndarray) -> np.ndarray:
        """The logarithms of the state that each row of log-ratios stands for."""
        return self.space.centred(self.to_uncentred_logs(ratios), axis=1)

    def to_uncentred_logs(self, ratios: np.ndarray) -> np.ndarray:
        """The same but for a constant in each simplex, which leaves its reference at 0."""
        logs = np.full((len(ratios), self.space.size), lg.absent(float))
        logs[:, self.references] = 0
        logs[:, self.free] = ratios
        return logs
