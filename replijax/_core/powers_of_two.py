"""Rounding sizes to powers of two, so that few shapes of array occur and few kernels compile."""


def round_up(number: int) -> int:
    """The lowest power of two that is not below a positive `number`."""
    return 1 << (number - 1).bit_length()


def round_down(number: int) -> int:
    """The highest power of two that is not above a positive `number`."""
    return 1 << (number.bit_length() - 1)
