"""Runs of a lattice by `patch_loop`: its tables, its working arrays and its random keys."""

import numpy as np

from replijax._core import threefry
from replijax._core.devices import interrupts
from replijax._core.status import FAILED
from replijax.populations.structured._kernels import patch_loop
from replijax.populations.structured._kernels.patch_loop import (
    BLOCK,
    PIECE,
    ROW,
    WIDE,
    Buffers,
    Model,
)
from replijax.populations.structured._kernels.runs import step_keys
from replijax.populations.structured._kernels.stencils import BITS_A_COUNT, HALO, Tables
from replijax.populations.structured.graphs.lattices import Offset

SAFE_FLOAT32 = 1e38  # the largest float32 is 3.4e38, so a sum that is bounded by this is finite


class PatchRuns:
    """The `Runs` of a lattice on which a site draws its parent by fitness.

    `offsets` are those of a site's neighbours, and if `includes_self` it may be its own parent.
    `groups` holds every composition of a group, one a row, and `tables` is made for those.
    """

    def __init__(
        self,
        side: int,
        offsets: tuple[Offset, ...],
        includes_self: bool,
        groups: np.ndarray,
        tables: Tables,
    ) -> None:
        n = groups.shape[1]
        payoffs = np.where(groups > 0, tables.payoffs, 0)
        codes = groups[:, :-1] @ (1 << BITS_A_COUNT * np.arange(n - 1))
        by_code = np.zeros((1 << BITS_A_COUNT * (n - 1), ROW), np.float32)
        by_code[codes, :n] = payoffs
        width = side + 2 * HALO
        members = tuple(down * width + right for down, right in sorted([*offsets, (0, 0)]))
        largest = float(np.abs(payoffs).max()) * len(members) * max(float(tables.scale), 1)
        self._model = Model(
            table=by_code.ravel(),
            scale=tables.scale[()],
            side=side,
            strategies=n,
            members=members,
            parents=tuple(it for it in members if it != 0 or includes_self),
            may_fail=not largest < SAFE_FLOAT32,  # also if it is NaN
        )
        self._mutation = tables.mutation
        self._buffers = _blank_buffers(width)
        self._rows = self._buffers.sites[: width**2].reshape(width, width)[HALO:-HALO, HALO:-HALO]
        self.failed = False

    @property
    def sites(self) -> np.ndarray:
        """The present state, which the next step overwrites."""
        return np.full(self._rows.shape, FAILED) if self.failed else self._rows

    @property
    def frequencies(self) -> np.ndarray:
        """The present share of each strategy, or NaN."""
        totals = np.bincount(self._rows.ravel(), minlength=self._model.strategies)
        return totals / (np.nan if self.failed else self._rows.size)

    @property
    def is_final(self) -> bool:
        """Whether nothing can change any more."""
        first = self._rows[0, 0]
        breeds_true = not self._mutation[first].any() and not self._model.may_fail
        return self.failed or bool(breeds_true and (self._rows == first).all())

    def begin(self, key: np.ndarray, sites: np.ndarray) -> None:
        """Go on from these sites, with the random numbers of the run with this key."""
        self._key = key
        self.failed = bool((sites == FAILED).any())
        self._rows[:] = np.maximum(sites, 0)

    def advance(self, now: int, until: int, records: np.ndarray, sums: np.ndarray) -> None:
        """Take the steps from `now` to `until`, as `patch_loop.advance` does."""
        interrupts.stop_if_interrupted()
        keys = np.stack(step_keys(self._key, now, until))
        # The thresholds of mutation are rounded at random in each step, as a `Stencil`'s are.
        dither = threefry.to_unit(threefry.threefry(keys, np.uint32(0), np.uint32(1))[0])
        whole = np.floor(self._mutation)
        thresholds = whole.astype(np.uint32) + (dither[:, None, None] < self._mutation - whole)
        arguments = (self._model, self._buffers, keys.T.copy(), thresholds, records, sums)
        self.failed = not patch_loop.advance(*arguments)


def _blank_buffers(width: int) -> Buffers:
    size = width**2 + 4 * WIDE
    return Buffers(
        **{name: np.zeros(size, np.uint8) for name in ("sites", "children")},
        **{name: np.zeros(size, np.uint16) for name in ("codes", "groups")},
        **{name: np.zeros(size, np.uint8) for name in ("mixed", "needs_fitness", "needs_payoffs")},
        game_payoffs=np.zeros(ROW * size, np.float32),
        log_fitness=np.zeros(size, np.float32),
        fitness_bits=np.zeros(size, np.uint32),
        blocks=np.zeros(size // BLOCK, np.int32),
        counters=np.arange(PIECE, dtype=np.uint32),
        **{name: np.zeros(PIECE + WIDE, np.uint32) for name in ("parent_draws", "mutation_draws")},
    )
