"""The cure model as the last layer of a network."""

from typing import Literal

import torch
from torch import Tensor

from torchcure._settings import check_choice, check_number
from torchcure.empirical.follow_up import assess_follow_up, evidence
from torchcure.empirical.grids import warn_if_rounded
from torchcure.exceptions import FollowUpWarning, warn
from torchcure.model.data import CureData, as_rows
from torchcure.model.spec import Spec, check_spec, tail_of
from torchcure.nn.distribution import CureDistribution, outcomes_for
from torchcure.nn.log_prob import checked
from torchcure.nn.recorded import RecordedBaseline, curve_at, record_of
from torchcure.nn.recorded import begin_at as begin_at  # The storage imports it from here.
from torchcure.nn.start import choose_start
from torchcure.nn.training import Batch, penalty, warm_start


class CureHead(RecordedBaseline):
    """Holds the baseline coefficients φ, and turns two predictors into a distribution.

    Args:
        horizon: T, the end of the spline's range, in the data's time unit. To train a new head,
            let `from_outcomes` choose it.
        spec: The specification; `Spec()` by default, or whichever a loaded state has.

    Attributes:
        phi: The free baseline coefficients: K of them, or K − 1 with a pinned tail. With steps,
            each one's jump follows.
        initial_log_theta: A starting value for the bias of the layer that gives `log_theta`.

    Example:
        The examples of the methods go on from this one.

        >>> import torch
        >>> import torchcure as tc
        >>> head = tc.CureHead(horizon=10.0)
        >>> head(torch.zeros(3), torch.zeros(3)).survival([1.0, 5.0]).shape
        torch.Size([3, 2])
    """

    @classmethod
    def from_outcomes(
        cls,
        time: Tensor,
        event: Tensor,
        spec: Spec | None = None,
        *,
        entry: Tensor | None = None,
        upper: Tensor | None = None,
        weights: Tensor | None = None,
        dtype: torch.dtype | None = None,
    ) -> "CureHead":
        """A head on `time`'s device, with the horizon and starting values of training outcomes.

        The outcomes are as in `CureData`, and `dtype` is that of φ. It starts near the fit without
        covariates, so any learning rate that suits the encoder will do. Short follow-up is warned
        of, as in `fit`.

        Example:
            >>> data = tc.simulation.simulate(300, seed=0)
            >>> tc.CureHead.from_outcomes(data["time"], data["event"]).horizon
            21.86
        """
        # The start is found in float64, which some devices lack.
        given = {"time": time, "event": event, "entry": entry, "upper": upper, "weights": weights}
        data = CureData(**{k: x.cpu() if isinstance(x, Tensor) else x for k, x in given.items()})
        start = choose_start(data, check_spec(spec))
        if upper is None and check_spec(spec).bins is None:
            warn_if_rounded(data)
        device = time.device if isinstance(time, Tensor) else "cpu"
        head = cls(start.horizon, spec, device=device, dtype=dtype)
        begin_at(head, start, data)
        phi, head.initial_log_theta = warm_start(head.baseline, head.phi, start.log_theta, data)
        head.phi.detach().copy_(phi)
        _warn_if_short(data, head.spec)
        return head

    def forward(self, log_theta: Tensor, log_risk: Tensor | None = None) -> CureDistribution:
        """The distribution of n subjects' event times, computed in at least float32.

        Args:
            log_theta: The incidence predictor, (n,) or (n, 1). Higher means less cure. With no
                cure it must be 0.
            log_risk: The latency predictor, likewise; 0 if left out. Higher means earlier. A
                forecast tail takes none.

        Example:
            >>> head(torch.tensor([-1.0, 1.0])).cure_probability.tolist()
            [0.69, 0.07]
        """
        log_theta = as_rows("log_theta", log_theta)
        log_risk = torch.zeros_like(log_theta) if log_risk is None else log_risk
        log_risk = as_rows("log_risk", log_risk, log_theta.shape)
        dtypes = (log_theta.dtype, log_risk.dtype, self.phi.dtype)
        dtype = torch.float64 if torch.float64 in dtypes else torch.float32
        curve = curve_at(self, self.phi.to(dtype, copy=True))  # An optimizer may move φ meanwhile.
        if not curve.baseline.tail.takes_latency:
            rule = f'tail="{curve.baseline.spec.tail}" has no latency part, so log_risk must be 0'
            log_theta = checked(log_theta, {rule: log_risk == 0})
        if curve.baseline.spec.family == "none":
            rule = 'family="none" has no incidence part, so log_theta must be 0'
            log_risk = checked(log_risk, {rule: log_theta == 0})
        return CureDistribution(log_theta.to(dtype), log_risk.to(dtype), curve)

    def penalty(self, tau: Tensor | float | None = None) -> Tensor:
        """The roughness term −log p(φ), up to a constant. It counts once for a whole data set.

        At a fixed τ it is τ‖Dφ‖²/2, plus the weak prior on what D leaves free. By default τ is
        integrated out at δ = 0.1, which gives (ν + rank)/2 · log(1 + ‖Dφ‖²/(νδ)): a weight that
        eases by itself where the data call for a rough hazard.

        Example:
            >>> head.penalty(tau=10.0).shape
            torch.Size([])
        """
        return penalty(self.baseline, self.phi, _checked(tau))

    def loss(
        self,
        distribution: CureDistribution,
        time: Tensor,
        event: Tensor,
        *,
        dataset_size: float,
        reduction: Literal["mean", "sum", "none"] = "mean",
        tau: Tensor | float | None = None,
        entry: Tensor | None = None,
        upper: Tensor | None = None,
        weights: Tensor | None = None,
        background: Tensor | None = None,
    ) -> Tensor:
        """A batch's loss. Each row costs −weight · log_prob + penalty / dataset_size.

        Over one epoch the rows' costs add up to the negative penalized log-likelihood, for any
        batch size. With a thin tail each event also costs −weight · log F(T), at its log risk
        moved up to 0.5 towards 0.

        Args:
            distribution: This head's output for the batch.
            dataset_size: The number of training rows, over all batches and ranks.
            reduction: The "mean" or the "sum" of the rows' costs, or "none" for each row's.
            tau: A fixed weight for the roughness, as in `penalty`.
            time, event, entry, upper, weights, background: As in `CureData`.

        Example:
            >>> log_theta = torch.zeros(2, requires_grad=True)
            >>> time, event = torch.tensor([2.0, 9.0]), torch.tensor([True, False])
            >>> head.loss(head(log_theta), time, event, dataset_size=100).backward()
            >>> log_theta.grad.sign()  # a step lowers the first row's cure, and raises the second's
            tensor([-1.,  1.])
        """
        if not isinstance(distribution, CureDistribution):
            raise TypeError(
                "distribution must be the head's output, head(log_theta, log_risk); "
                f"got {type(distribution).__name__}."
            )
        check_choice("reduction", reduction, ("mean", "sum", "none"))
        check_number("dataset_size", dataset_size, 0)
        given = {"entry": entry, "upper": upper, "weights": weights, "background": background}
        columns, rules = outcomes_for(distribution, time, event, **given)
        record, baseline, late_events = record_of(self)
        batch = Batch(distribution, columns, rules, self.phi, baseline, dataset_size, _checked(tau))
        loss = batch.costs()
        if reduction != "none":
            loss = loss.mean() if reduction == "mean" else loss.sum()
        if loss.requires_grad:
            late_events.count(columns, record, dataset_size)
        return loss


def _checked(tau: Tensor | float | None) -> Tensor | float | None:
    return tau if tau is None or isinstance(tau, Tensor) else check_number("tau", tau, 0)


def _warn_if_short(data: CureData, spec: Spec) -> None:
    report, tail = assess_follow_up(data), tail_of(spec)
    is_spared = report.rests_on_one_event and tail.resists_stragglers
    if report.looks_short and tail.advice and not is_spared and spec.family != "none":
        warn(
            FollowUpWarning(
                f"Follow-up looks too short to tell cure from a late event: {evidence(report)}. "
                + tail.advice.format(name=spec.tail)
            )
        )
