"""The parts of `fit`: the data, what a model predicts of them, the search and the intervals."""
