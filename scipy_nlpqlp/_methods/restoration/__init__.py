"""The restoration phase: the SQP loop on the violation of the constraints, in place of f.

It finds a feasible point, or else a certified minimum of the violation. The idea is from Byrd,
Curtis and Nocedal, "Infeasibility detection and SQP methods for nonlinear optimization".
"""
