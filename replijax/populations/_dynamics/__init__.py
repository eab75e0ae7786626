"""What the analyses ask of a population, answered from its few public methods.

A user writes `step` or `velocity`, and the classes here derive all the rest. A built-in
population hands out a subclass from `_kernels` instead, unless its own methods were overridden.
"""
