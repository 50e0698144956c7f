"""Streams on which a copy takes effect only once another stream has waited for it."""

from contextlib import contextmanager

import torch

from tests.accelerator.tensors import state


class Stream:
    def __init__(self, device=None):
        self._pending = []
        self.sources, self.events = [], []

    def hold_back(self, source, arrived):
        self.sources.append(source)
        self._pending.append((arrived, arrived.clone()))
        arrived.fill_(torch.nan if arrived.is_floating_point() else -1)

    def wait_stream(self, other):
        while other._pending:
            arrived, values = other._pending.pop()
            arrived.copy_(values)

    def record_event(self):
        self.events.append(Event())
        return self.events[-1]


class Event:
    is_done = False

    def synchronize(self):
        self.is_done = True


@contextmanager
def stream(side_stream):
    before, state.side_stream = state.side_stream, side_stream
    try:
        yield
    finally:
        state.side_stream = before


def current_stream(device=None):
    return Stream(device)
