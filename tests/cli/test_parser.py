import pandas as pd
import pytest

from replijax import InputError
from replijax.cli.options.parser import Parser


@pytest.fixture
def parser():
    parser = Parser(prog="replijax try")
    group = parser.add_argument_group("running")
    group.add_argument("--some-values", nargs="+")
    parser.add_numbers(group, shift="a number")
    parser.add_quiet(group)
    return parser


@pytest.mark.parametrize("value", ["-1:3:5", "-1e3", "-.5", "-1 4; 0 2", "-1", "-1=2"])
def test_a_negative_value_is_no_option(parser, value):
    options = parser.read(["--some-values", value, "2", value, "--quiet"])
    assert (options.some_values, options.progress) == ([value, "2", value], False)
    assert parser.read([f"--some-values={value}"]).some_values == [value]


def test_options_of_a_group_take_any_spelling(parser):
    options = parser.read(["--SOME_Values", "a", "--Shift", "-1e3"])
    assert (options.some_values, options.shift) == (["a"], -1000)


def test_mistakes_are_quoted_as_they_were_typed(parser):
    with pytest.raises(InputError, match="Did you mean '--shift'"):
        parser.read(["--shfit", "1"])
    with pytest.raises(InputError, match="unrecognized arguments: -1e3 "):
        parser.read(["--quiet", "-1e3"])


def test_negative_values_reach_the_model(run):
    assert run("sweep --game public-goods --group-size 2 --c -1:-.5:2 -1e1 --out a.csv")[0] == 0
    assert pd.read_csv("a.csv").c.tolist() == [-1, -0.5, -10]
