"""Whether a pass stands, and whether the full model takes over. Pure functions."""

from __future__ import annotations

from dataclasses import dataclass, replace

from spin_hpc.rom.adaptive.prices import Prices

# The samples give the defect's norm to within about a factor of two. Beyond this they lack a part.
UNSEEN = 3.0
CREDIT, RETRY = 16.0, 4.0  # queries that may buy nothing: at a sharp start, and after a hand-over


@dataclass(frozen=True)
class Check:
    """The defect's norm at one point of a pass."""

    sampled: float
    whole: float  # on all rows; NaN if the equation fails there
    harmless: float  # the largest that would have stayed within the interval's allowance

    @property
    def unseen(self) -> float:
        return self.whole - UNSEEN * self.sampled

    @property
    def passes(self) -> bool:
        """Whether the pass's steps stand."""
        return self.unseen <= self.harmless


@dataclass(frozen=True)
class Report:
    duration: float  # of the pass's steps that were within the allowance
    is_spent: bool  # whether the allowance ran out
    tried: int  # steps
    stride: float  # the step that the implicit full model could take, judging by those
    transient: float  # the cost of a query: 1, or with a full basis the errors' transient growth
    check: Check


@dataclass(frozen=True)
class Credit:
    """Reduced steps earn what the full model would have spent on their time, and work costs it."""

    stride: float = 0.0  # the time that the implicit full model is taken to cover in a step
    balance: float = CREDIT  # in queries
    patience: float = CREDIT  # the length of the next hand-over, in queries
    wait: float = 0.0  # the work that is left of this one, in implicit steps


def control(report: Report, credit: Credit, prices: Prices) -> Credit:
    """The credit after a pass. If it has a `wait`, a full model takes over."""
    stride = max(report.stride, 0.7 * credit.stride)  # steps that collapse at once earn nothing
    earned = prices.full * report.duration / (stride or 1) if report.check.passes else 0.0
    balance = credit.balance + (earned - prices.reduced_step * report.tried) / prices.query
    most = CREDIT
    if report.is_spent or not report.check.passes:  # a query is due
        # A basis that drops modes of a wave leaves noise, which grows and then costs full steps.
        balance, most = balance - report.transient, CREDIT - 1
    if balance >= most:  # reduced steps pay, so earlier hand-overs are forgotten
        return Credit(stride, balance=most, patience=CREDIT)
    credit = replace(credit, stride=stride, balance=balance)
    return credit if balance >= 0 else handed_over(credit, prices)


def handed_over(credit: Credit, prices: Prices) -> Credit:
    """Each try that fails makes the wait four times as long."""
    return Credit(credit.stride, RETRY, 4 * credit.patience, credit.patience * max(prices.query, 1))
