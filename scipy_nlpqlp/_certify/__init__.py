"""The certifier, which alone can make a run succeed.

A run stops when the step of its own model is small on its own scales. A guess that has misled the
run would pass that test too, so the run may only *propose* a point. The certifier takes its scales
and its matrix as hints on where to look, and concludes from values and gradients near the point.

Begin with `certifier`, which asks the questions in turn.
"""
