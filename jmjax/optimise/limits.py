"""Every tolerance of a fit, in one record. A distance is in standard errors."""

from typing import NamedTuple


class Limits(NamedTuple):
    # When a fit has ended.
    slack: float = 0.01  # how far from the top it may be
    single_slack: float = 0.03  # the least that single precision can tell
    network_slack: float = 0.2  # likewise with a penalised network
    bending: float = 3.0  # within this of a singular covariance, it must be ten times nearer
    tolerance: float = 0.005  # of the integration: in the log-likelihood, and in any estimate
    standard_errors: float = 0.015  # their relative error, where finer rules check them
    patience: int = 3  # how often differences of the score may show that it has not, at most
    most_checks: int = 20  # of the rules; and likewise of an exact Hessian, which is cheap

    # Steps.
    far: float = 2.0  # beyond this distance, the scores' outer product steers
    early_steps: int = 12  # after these it has had its chance, and steers only beyond `remote`
    remote: float = 6.5  # within this distance, Newton's method can steer
    slow: float = 0.75  # a step that leaves this share of the distance calls for a fresh Hessian
    hessian_cost: int = 6  # about, in plain passes; so many steps come between two that steer
    longest: float = 1.5  # step in a log, a logit or a correlation
    halvings: int = 25  # of one step, before the search has stalled

    # Checks of the rules.
    first_goal: float = 0.22  # the distance at which they are first checked
    leg: int = 25  # steps, after which they are checked at any distance
    creeping: float = 0.1  # a gain in a whole leg, below which it is time to look at the curvature
    long_leg: int = 8  # steps; fewer seldom get far by climbing a rule's error
    leap: float = 100.0  # a change in the log-likelihood, by which they show that they may have
    gross: float = 5.0  # an error in the log-likelihood past which no diagnosis can be trusted
    same_error: float = 0.5  # a move that leaves an error as it was, if that is smooth
    same_error_each: float = 0.01  # the same, in the standard errors of one subject alone
    tether: float = 0.7  # a move after which ragged posteriors' rules are placed afresh


LIMITS = Limits()
