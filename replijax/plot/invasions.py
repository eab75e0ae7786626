"""Who invades whom in a finite population."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle, FancyArrowPatch

from replijax.analysis.stochastic.fixation_probabilities import fixation_probabilities
from replijax.analysis.stochastic.rare_mutation_distribution import rare_mutation_distribution
from replijax.plot import palettes, style
from replijax.plot._parts.names import drawable
from replijax.populations.base import require
from replijax.populations.finite.birth_death import BirthDeath

NEUTRAL = 1e-6  # a fixation probability within this share of the neutral one counts as neutral


def invasion_diagram(population: BirthDeath, *, ax: Axes | None = None) -> Axes:
    """Draw which strategy invades which, and each one's share of time under rare mutation.

    An arrow leads to an invader that fixes more often than a neutral one, and says how many times
    more. A dashed line joins two that are neutral.

    Args:
        population: An `rx.Moran` or `rx.PairwiseComparison` population.
        ax: The Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import replijax as rx
        >>> ax = rx.plot.invasion_diagram(rx.Moran(rx.games.PublicGoods(group_size=2), 10))
        >>> [text.get_text().split() for text in ax.texts[:2]]
        [['C', '95.3%'], ['D', '4.7%']]
    """
    require(population, BirthDeath, "invasion_diagram")
    advantage = np.asarray(fixation_probabilities(population)) * population.size
    shares = np.asarray(rare_mutation_distribution(population))
    n = len(population.strategies)
    angles = np.pi / 2 + np.pi / n - 2 * np.pi * np.arange(n) / n
    centres = np.column_stack([np.cos(angles), np.sin(angles)])
    radius = min(0.24, 1.8 / n)
    ax = style.axes(ax, (4.6, 4.6))
    for centre, share, (name, color) in zip(
        centres, shares, palettes.colors(population.strategies).items(), strict=True
    ):
        ax.add_patch(Circle(centre, radius, color=color))
        ax.annotate(
            f"{drawable(name)}\n{share:.1%}",
            centre,
            ha="center",
            va="center",
            color=style.ink_on(color),
        )
    for resident, invader in itertools.permutations(range(n), 2):
        direction = centres[invader] - centres[resident]
        direction /= np.linalg.norm(direction)
        mutual = min(advantage[resident, invader], advantage[invader, resident]) > 1 + NEUTRAL
        # If each invades the other, both arrows move sideways so that they do not overlap.
        aside = 0.07 * mutual * direction[::-1] * [1, -1]
        tail = centres[resident] + radius * direction + aside
        head = centres[invader] - radius * direction + aside
        if advantage[resident, invader] > 1 + NEUTRAL:
            ax.add_patch(
                FancyArrowPatch(tail, head, arrowstyle="-|>", mutation_scale=16, color="black")
            )
            box = {"facecolor": "white", "edgecolor": "none", "pad": 1.5}
            times = f"{advantage[resident, invader]:.3g}"
            ax.annotate(times, tail + 0.3 * (head - tail), ha="center", va="center", bbox=box)
        elif resident < invader and abs(advantage[resident, invader] - 1) <= NEUTRAL:
            ax.plot(*np.column_stack([tail, head]), "--", color="grey")
    ax.set_title("arrows: fixation probability over the neutral one", y=-0.05, size="small")
    ax.set_aspect("equal")
    ax.autoscale_view()
    ax.set_axis_off()
    return ax
