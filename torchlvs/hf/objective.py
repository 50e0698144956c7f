"""The model's own objective with a weight on each row, and when it is checked.

A step's loss is  own + (mean of weight × row loss − batch mean of the same terms). Whatever the
model adds to its loss therefore stays, even in the steps before a check refuses it.
"""

from typing import NoReturn

import torch
from torch import Tensor, nn

from torchlvs.data.replicas import world
from torchlvs.hf.forms import FORMS, NO_LABEL, Inputs
from torchlvs.hf.probe import Forward, Result, departs, probe

# After this many batches with a gradient and a single label, no other is waited for.
_PATIENCE = 16


class Objective:
    """Finds the form of a model's loss, and holds every step to it.

    Batches are probed, which waits for the device, until two labels have been seen. Every step
    compares values on the device, and `review` reads the outcome. All ranks decide together.
    """

    def __init__(self) -> None:
        self._name = "the model"
        self._forms = list(FORMS)
        self._labels: set[float] = set()
        self._tolerance, self._adds_term = 0.0, False
        self._batches = self._probed_at = self._useful_probes = 0
        self._is_due = True
        self._departures: Tensor | None = None

    def check(
        self, forward: Forward, model: nn.Module, inputs: Inputs, count: int, replicas: int = 1
    ) -> None:
        """Probe the bare model on this batch, if that is due."""
        self._batches += 1
        if not self._is_due:
            return
        self._name, self._probed_at = type(model).__name__, self._batches
        findings = world().gather(probe(forward, model, inputs, count, replicas))
        for found in findings:
            self._forms = [name for name in self._forms if name in found.forms]
            if not self._forms:
                self._refuse(found.fault or "its loss has another form than in earlier batches")
            self._labels.update(found.labels)
            self._tolerance = max(self._tolerance, found.tolerance)
            self._adds_term |= found.adds_term
        self._useful_probes += any(found.labels for found in findings)
        self._is_due = len(self._labels) < 2 and self._useful_probes < _PATIENCE

    def weigh(
        self, result: Result, inputs: Inputs, weights: Tensor, smoothing: float
    ) -> tuple[Tensor, Tensor]:
        """The step's loss, and each row's without its weight."""
        form, logits = FORMS[self._forms[0]], result.logits
        terms = None if logits is None else form(logits, inputs, 0.0)
        if logits is None or terms is None:
            self._refuse("its logits or labels have another form than in earlier batches")
        smoothed = form(logits, inputs, smoothing) if smoothing else None
        losses = (smoothed or terms).row_means(inputs, len(weights))
        loss = (weights.to(losses.device) * losses).mean()
        if result.loss is None:
            self._note(terms.labelled.sum() < (inputs["labels"] != NO_LABEL).sum())
            return loss, losses
        own, mean = result.loss.mean().to(loss.device), terms.batch_mean(result.loss.numel())
        if not self._adds_term:
            self._note(departs(own.detach(), mean.detach(), terms, self._tolerance))
        # Without any label, a model's mean is 0/0.
        return loss + (own - mean).where(terms.labelled.any(), 0), losses

    def review(self) -> None:
        """Read the steps' comparisons. Call it on all ranks, where the loop waits anyway."""
        departures, self._departures = self._departures, None
        if any(world().gather(departures is not None and bool(departures))):
            self._refuse_departure()
        # Doubling keeps the cost of all later probes to a few forward passes.
        self._is_due |= self._batches >= 2 * self._probed_at

    def _note(self, departed: Tensor) -> None:
        if departed.is_cpu and world().count == 1:
            if departed:
                self._refuse_departure()
        elif self._departures is None:
            self._departures = departed
        else:
            self._departures = torch.logical_or(self._departures, departed)

    def _refuse_departure(self) -> NoReturn:
        self._refuse(
            "a batch's loss differed from the plain mean that earlier ones had, as with a rare "
            "class's weight, a term that starts late, or a label that is no class"
        )

    def _refuse(self, reason: str) -> NoReturn:
        raise ValueError(
            f"The loss of {self._name} cannot be weighted by row: {reason}. Pass row_losses, a "
            "function of the outputs and the inputs that returns one loss for each row."
        )
