"""The colours and dashes that tell strategies, phases and statuses apart."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
from matplotlib.colors import to_hex, to_rgba_array

PAPER_COLORS = {"PC": "#12408f", "C": "#9ecae8", "PD": "#96121b", "D": "#f7a8a0"}
OTHER_COLORS = (
    "#e69f00",
    "#009e73",
    "#7b5aa6",
    "#0072b2",
    "#d55e00",
    "#cc79a7",
    "#8c8c8c",
    "#b8b800",
)
OSCILLATING_COLOR = "#3d3d3d"
HETEROCLINIC_COLOR = "#5fe0c8"
UNBOUNDED_COLOR = "#7a3b00"
UNCONVERGED_COLOR = "#ffd21f"
MISSING_COLOR = "#f6f1e3"
FAILURE_COLORS = {"pending": "#e4e4e4", "invalid": "#ff2fd0", "reducible": "#b5a27a"}
DASHES = ("-", "--", ":", "-.")

LUMA = np.array([0.299, 0.587, 0.114])  # of ITU-R BT.601: the grey that a colour prints as
GREYS = (0.33, 0.93)  # of a blend, which so stays apart from oscillating cells and from the page
GREY_GAP = 0.14  # between blends, if there is room for it
MOST_BOOST = 2  # of a blend's saturation
NOBODY_COLOR = "#d9d9d9"

LEVELS = 16  # of red, green and blue, among whose mixtures further colours are found
LIGHTNESS = (0.35, 0.82)  # what is darker looks black, and a thin line that is lighter is lost
# The Oklab space (Ottosson 2020, A perceptual color space for image processing), in which the
# distance between two colours is about how unlike they look.
TO_CONES = [[0.4122, 0.5363, 0.0514], [0.2119, 0.6807, 0.1074], [0.0883, 0.2817, 0.6300]]
TO_OKLAB = [[0.2105, 0.7936, -0.0041], [1.9780, -2.4286, 0.4506], [0.0259, 0.7828, -0.8087]]


def colors(strategies: Iterable[str]) -> dict[str, str]:
    """Give each strategy the colour that the plots use for it.

    PC, C, PD and D have the paper's colours. Other names take eight fixed colours in turn, and
    after those each takes the one that looks least like any before it.

    Args:
        strategies: The names, in the game's order.

    Returns:
        A colour, as "#rrggbb", by name.

    Example:
        >>> import replijax as rx
        >>> rx.plot.colors(["C", "loner"])
        {'C': '#9ecae8', 'loner': '#e69f00'}
    """
    others = itertools.chain(OTHER_COLORS, _further_colors())
    return {str(name): PAPER_COLORS.get(name) or next(others) for name in strategies}


def blends(members: list[list[str]]) -> list[str]:
    """A colour for each list of colours, with their mean hue. No two are alike in grey.

    Each is made lighter or darker, by no more than is needed to keep it apart from the others.
    """
    from scipy.optimize import isotonic_regression  # slow to import, and seldom needed

    means = np.array([_blend(it or [NOBODY_COLOR]) for it in members]).reshape(-1, 3)
    greys = means @ LUMA
    order = np.argsort(greys, kind="stable")
    gap = min(GREY_GAP, (GREYS[1] - GREYS[0]) / max(len(greys) - 1, 1))
    steps = gap * np.arange(len(greys))
    # Less these steps, the greys need only rise, and isotonic regression moves them least.
    rising = isotonic_regression(greys[order] - steps).x if len(greys) else greys
    wanted = np.empty_like(greys)
    wanted[order] = rising.clip(GREYS[0], GREYS[1] - steps.max(initial=0)) + steps
    darker = means * (wanted / greys)[:, None]
    lighter = 1 - (1 - means) * ((1 - wanted) / (1 - greys))[:, None]
    return [to_hex(it) for it in np.where((wanted < greys)[:, None], darker, lighter)]


def _blend(colors: list[str]) -> np.ndarray:
    """Their mean. A mean of opposite hues is dull, so it gets some of their saturation back."""
    rgb = to_rgba_array(colors)[:, :3]
    mean = rgb.mean(axis=0)
    grey = mean @ LUMA
    boost = min(np.ptp(rgb, axis=1).mean() / max(np.ptp(mean), 1e-9), MOST_BOOST)
    return (grey + boost * (mean - grey)).clip(0, 1)


def dashes(number: int) -> str:
    """The style of a plot's line of this number. Colour alone tells only some eight lines apart."""
    return DASHES[number // len(OTHER_COLORS) % len(DASHES)]


def _further_colors() -> Iterator[str]:
    """Colours without end, each as far as can be from those that have a meaning already."""
    taken = [*PAPER_COLORS.values(), *OTHER_COLORS, *FAILURE_COLORS.values()]
    taken += [OSCILLATING_COLOR, HETEROCLINIC_COLOR, UNCONVERGED_COLOR]
    mixtures = np.array(list(itertools.product(np.linspace(0, 1, LEVELS), repeat=3)))
    lightness = _oklab(mixtures)[:, 0]
    mixtures = mixtures[(lightness > LIGHTNESS[0]) & (lightness < LIGHTNESS[1])]
    in_oklab = _oklab(mixtures)
    taken_in_oklab = _oklab(to_rgba_array(taken)[:, :3])
    room = np.linalg.norm(in_oklab[:, None] - taken_in_oklab, axis=-1).min(axis=1)
    while True:
        best = room.argmax()
        yield to_hex(mixtures[best])
        room = np.minimum(room, np.linalg.norm(in_oklab - in_oklab[best], axis=-1))


def _oklab(rgb: np.ndarray) -> np.ndarray:
    """The lightness and the two opponent hues of sRGB colours, one a row."""
    linear = np.where(rgb <= 0.04045, rgb / 12.92, ((rgb + 0.055) / 1.055) ** 2.4)
    return np.cbrt(linear @ np.transpose(TO_CONES)) @ np.transpose(TO_OKLAB)
