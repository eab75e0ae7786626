"""Runs of a lattice by `patch_loop`: its tables, its working arrays and its random keys."""

import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core import compositions, threefry
from replijax._core.devices import backend, interrupts
from replijax._core.devices.backend import Kernel
from replijax._core.devices.profile import HOST
from replijax.games.base import checked_payoffs
from replijax.populations._dynamics.processes import STEP
from replijax.populations._individuals import FAILED
from replijax.populations.structured._kernels import patch_loop
from replijax.populations.structured._kernels.patch_loop import (
    BLOCK,
    PIECE,
    ROW,
    WIDE,
    Model,
    Sheets,
)
from replijax.populations.structured._kernels.stencils import BITS_A_COUNT, HALO
from replijax.populations.structured.graphs.lattices import GEOMETRIES

if TYPE_CHECKING:
    from replijax.populations.structured.lattice import Lattice


class PatchRuns:
    """Any number of runs of one lattice, one after the other, as `GraphRuns` are of a graph."""

    def __init__(self, lattice: "Lattice") -> None:
        side, self._n = lattice.side, len(lattice.strategies)
        groups = compositions.enumerate_all(lattice.players, self._n)
        with backend.exact_arithmetic():
            payoffs, scale, self._moves = _tables_kernel(lattice, groups.T.astype(np.float32))
        payoffs = np.where(groups > 0, payoffs, 0)
        offers = np.zeros((1 << BITS_A_COUNT * (self._n - 1), ROW), np.float32)
        offers[groups[:, :-1] @ (1 << BITS_A_COUNT * np.arange(self._n - 1)), : self._n] = payoffs
        width, offsets = side + 2 * HALO, GEOMETRIES[lattice.neighborhood].offsets
        members = tuple(down * width + right for down, right in sorted([*offsets, (0, 0)]))
        parents = tuple(it for it in members if it or lattice._options.rule == "proportional")
        largest = float(np.abs(payoffs).max()) * len(members) * max(float(scale), 1)
        self._model = Model(
            offers.ravel(), scale[()], side, self._n, members, parents, not largest < 1e38
        )
        self._sheets, self.failed = _blank_sheets(width), False
        self._rows = self._sheets.sites[: width**2].reshape(width, width)[HALO:-HALO, HALO:-HALO]

    @property
    def sites(self) -> np.ndarray:
        """The present state, which the next step overwrites."""
        return np.full(self._rows.shape, FAILED) if self.failed else self._rows

    @property
    def frequencies(self) -> np.ndarray:
        """The present share of each strategy, or NaN."""
        totals = np.bincount(self._rows.ravel(), minlength=self._n)
        return totals / (np.nan if self.failed else self._rows.size)

    @property
    def is_final(self) -> bool:
        """Whether nothing can change any more."""
        first = self._rows[0, 0]
        breeds_true = not self._moves[first].any() and not self._model.may_fail
        return self.failed or bool(breeds_true and (self._rows == first).all())

    def begin(self, key: np.ndarray, sites: np.ndarray) -> None:
        """Go on from these sites, with the random numbers of the run with this key."""
        self._key, self.failed = key, bool((sites == FAILED).any())
        self._rows[:] = np.maximum(sites, 0)

    def advance(self, now: int, until: int, records: np.ndarray, sums: np.ndarray) -> None:
        """Take the steps from `now` to `until`, as `patch_loop.advance` does."""
        interrupts.stop_if_interrupted()
        times = np.arange(now, until, dtype=np.uint32)
        keys = np.stack(threefry.threefry(self._key[:, None], times, np.uint32(STEP)))
        dither = threefry.to_unit(threefry.threefry(keys, np.uint32(0), np.uint32(1))[0])
        whole = np.floor(self._moves)
        thresholds = whole.astype(np.uint32) + (dither[:, None, None] < self._moves - whole)
        arguments = (self._model, self._sheets, keys.T.copy(), thresholds, records, sums)
        self.failed = not patch_loop.advance(*arguments)


def _blank_sheets(width: int) -> Sheets:
    size = width**2 + 4 * WIDE
    return Sheets(
        **{name: np.zeros(size, np.uint8) for name in ("sites", "children")},
        **{name: np.zeros(size, np.uint16) for name in ("codes", "groups")},
        **{name: np.zeros(size, np.uint8) for name in ("contested", "needed", "played")},
        offered=np.zeros(ROW * size, np.float32),
        logs=np.zeros(size, np.float32),
        wrapped=np.zeros(size, np.uint32),
        blocks=np.zeros(size // BLOCK, np.int32),
        counters=np.arange(PIECE, dtype=np.uint32),
        **{name: np.zeros(PIECE + WIDE, np.uint32) for name in ("picks", "lucks")},
    )


@Kernel.tuned
def _tables_kernel(lattice: "Lattice", groups: Array) -> tuple[Array, Array, Array]:
    """The payoffs in each group, their scale, and the chances of mutation in 31 bits."""
    stencil = lattice._stencil(HOST)
    payoffs = jax.vmap(lambda counts: checked_payoffs(stencil.game, counts), in_axes=1)(groups)
    scale = stencil.beta * math.log2(math.e)
    scale /= lattice.players if lattice._scoring.averaged else 1
    return jnp.stack(payoffs, axis=1), scale, stencil.scaled_moves()
