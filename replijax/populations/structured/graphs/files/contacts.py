"""Telling a list of contacts with no titles, (time, node, node), from one of weighted edges."""

import itertools
import math
import re

from replijax._core.errors import InputError
from replijax._core.files.delimited import Row, is_number

CLOCK_TIME = re.compile(r"\d{4}-\d\d-\d\d([ T][\d:.+Z-]+)?|\d\d?:\d\d(:\d\d)?")
UNIX_SECONDS = range(600_000_000, 2_200_000_000)  # from 1989 to 2039
SHORTEST_TICK = 5  # node numbers rise by less; SocioPatterns's sensors tick every 20 seconds
ENOUGH_ROWS = 12  # in fewer, a weight may differ from its node in every row by chance


def starts_with_times(rows: list[Row]) -> bool:
    """Whether each row is a time and then two nodes. A list that may be either is refused."""
    if len(rows) < 2 or any(len(row.fields) < 3 for row in rows):
        return False
    stamps = [row.fields[0] for row in rows]
    pairs = [(row.fields[1], row.fields[2]) for row in rows]
    firsts = {first for first, _ in pairs}
    seconds = {second for _, second in pairs}
    if all(map(CLOCK_TIME.fullmatch, stamps)) and not all(map(is_number, seconds)):
        return True
    if not firsts & seconds or any(first == second for first, second in pairs):
        return False
    if all(map(CLOCK_TIME.fullmatch, stamps)):
        return True
    if not all(map(is_number, stamps)):
        return False
    if not any(map(is_number, firsts | seconds)):
        return True  # the third column cannot be weights
    if not all(name.isdecimal() for name in firsts | seconds):
        return False
    times = [float(stamp.replace(",", ".")) for stamp in stamps]
    if times != sorted(times) or times[0] == times[-1]:
        return False
    is_past_the_nodes = times[-1] > max(map(float, firsts | seconds))
    is_clock = _are_ticks(times) or _is_unix_time(stamps[0])
    share_most_nodes = 2 * len(firsts & seconds) > max(len(firsts), len(seconds))
    meet_again = len(set(pairs)) < len(pairs)
    if is_clock and is_past_the_nodes and (meet_again or len(rows[0].fields) > 3):
        return True
    is_suspect = is_clock or (share_most_nodes and len(rows) >= ENOUGH_ROWS)
    if is_suspect and (is_past_the_nodes or not set(stamps) & firsts):
        raise InputError(
            "the first column may be the times of a contact list; start the file with the titles "
            "'# t i j' if so, and else with '# source target weight'"
        )
    return False


def ends_with_times(rows: list[Row]) -> bool:
    """Whether the third column holds Unix times in order, as in SNAP's temporal networks."""
    stamps = [row.fields[2] if len(row.fields) == 3 else "" for row in rows]
    return all(map(_is_unix_time, stamps)) and stamps == sorted(stamps) and stamps[0] != stamps[-1]


def _is_unix_time(text: str) -> bool:
    """Whether a text is a plausible Unix time, in seconds or in milliseconds."""
    if not text.isdecimal() or len(text) > len(str(1000 * UNIX_SECONDS.stop)):
        return False
    return int(text) in UNIX_SECONDS or int(text) // 1000 in UNIX_SECONDS


def _are_ticks(times: list[float]) -> bool:
    """Whether rising times are those of a clock that ticks seldom."""
    if not all(time.is_integer() for time in times):
        return False
    gaps = [int(later - time) for time, later in itertools.pairwise(times) if later > time]
    # A single gap is a multiple of itself, so the times themselves must show the tick.
    tick = math.gcd(*gaps) if len(gaps) > 1 else math.gcd(*gaps, int(times[0]))
    return tick >= SHORTEST_TICK
